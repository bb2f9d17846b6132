"""PNG through libpng, which keeps all 16 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import imagecodecs
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import SRGB_PRIMARIES, ColourSpace, coded_space
from iqa_dask.images.exif import exif_orientation
from iqa_dask.images.header import Header
from iqa_dask.images.refusals import damaged, unsupported

_LARGEST_PROFILE = 1 << 24
_END = b"\0\0\0\0IEND\xae\x42\x60\x82"
_ABOUT_PIXELS = (b"cICP", b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"tRNS", b"eXIf")
_UNIT = 100_000  # of gAMA and cHRM
logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on harmless chunks


class Chunk(NamedTuple):
    kind: bytes
    start: int
    end: int


def open_png(data: bytes) -> Header:
    if data[12:16] == b"CgBI":
        raise unsupported("a PNG in the private form of iOS apps")
    if data[12:16] != b"IHDR":
        raise damaged("it has no PNG header")
    width, height = struct.unpack_from(">II", data, 16)
    chunks = list(_chunks(data))
    kinds = [chunk.kind for chunk in chunks]
    about = {chunk.kind: _checked_body(data, chunk) for chunk in chunks if chunk.kind in _ABOUT_PIXELS}

    def load(shrink: float) -> Array:
        if b"IDAT" not in kinds:
            raise damaged("it is cut off")
        if kinds[-1] == b"IEND":
            return np.asarray(imagecodecs.png_decode(data))
        if b"acTL" in kinds and not _has_every_frame(data, chunks):
            raise damaged("it is cut off")
        header.notes.append("no end marker")
        return np.asarray(imagecodecs.png_decode(data[: chunks[-1].end] + _END))  # libpng counts the rows

    header = Header(
        height,
        width,
        load,
        orientation=exif_orientation(about.get(b"eXIf", b"")),
        profile=None if b"cICP" in about else _profile(about.get(b"iCCP", b"")),
        colours=_colours(about),
        several_frames=b"acTL" in kinds,
    )
    if about.get(b"cICP", b"")[3:] == b"\0":
        raise unsupported("a PNG in the narrow range of video")
    return header


def _chunks(data: bytes) -> Iterator[Chunk]:
    """Yield the chunks that are whole."""
    position = 8
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        end = position + 12 + length
        if end > len(data) or not kind.isalpha():
            return
        yield Chunk(kind, position, end)
        if kind == b"IEND":
            return
        position = end


def _checked_body(data: bytes, chunk: Chunk) -> bytes:
    """Return a chunk's body, or raise if its checksum is wrong: libpng would drop it, and the picture would change."""
    if zlib.crc32(data[chunk.start + 4 : chunk.end - 4]) != int.from_bytes(data[chunk.end - 4 : chunk.end]):
        raise damaged(f"its {chunk.kind.decode()} chunk is corrupt")
    return data[chunk.start + 8 : chunk.end - 4]


def _has_every_frame(data: bytes, chunks: list[Chunk]) -> bool:
    start = next(chunk.start for chunk in chunks if chunk.kind == b"acTL")
    frames = sum(chunk.kind == b"fcTL" for chunk in chunks)
    ends_with_a_frame = chunks[-1].kind != b"fcTL" and chunks[-1].end == len(data)
    return ends_with_a_frame and frames == int.from_bytes(data[start + 8 : start + 12])


def _profile(chunk: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(chunk.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:
        return chunk  # reported as an unusable profile


def _colours(about: dict[bytes, bytes]) -> ColourSpace | None:
    """Read the colour space, in the order of precedence that the PNG specification gives."""
    if len(codes := about.get(b"cICP", b"")) == 4:
        return coded_space(codes[0], codes[1])
    if b"sRGB" in about:
        return None
    chromaticities = [value / _UNIT for (value,) in struct.iter_unpack(">I", about.get(b"cHRM", b""))]
    return stated_space(int.from_bytes(about.get(b"gAMA", b"")) / _UNIT, chromaticities)


def stated_space(gamma: float, chromaticities: Sequence[float]) -> ColourSpace:
    """Make the colour space that is stated by gAMA and cHRM. Writers say 1 / 2.2 when they mean sRGB, and a value that
    is far out is a mistake.
    """
    is_srgb = not 0.1 <= gamma <= 10 or abs(1 / gamma - 2.2) < 0.05
    has_primaries = len(chromaticities) == 8 and all(0 < y <= 1 for y in chromaticities[1::2])
    white_last = (*chromaticities[2:], *chromaticities[:2])
    return ColourSpace(white_last if has_primaries else SRGB_PRIMARIES, "sRGB" if is_srgb else 1 / gamma)
