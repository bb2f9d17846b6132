"""The parts of GIF, BMP and PNM."""

import re
import struct
from collections.abc import Iterator

from iqa_dask.images.inventory.chunk_parts import MORE_FRAMES
from iqa_dask.images.inventory.parts import TRAILER, Part, extra, metadata, picture, unless_padding
from iqa_dask.images.inventory.text_fields import comment_fields
from iqa_dask.images.inventory.tiff_parts import FURTHER_CHANNEL
from iqa_dask.images.inventory.xmp_fields import xmp_fields
from iqa_dask.images.readers.boxes import Fields

_FRAME, _EXTENSION = 0x2C, 0x21
_CONTROL, _COMMENT = 0xF9, 0xFE
_GIF_XMP = b"\x0bXMP DataXMP"
_UNCOMPRESSED = 0, 3, 6
_PNM_HEADER = re.compile(rb"P([56])" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s")


def gif_parts(data: bytes) -> Iterator[Part]:
    reader, frames = Fields(data, 13), 0
    reader.take(_palette_size(data[10]))
    yield picture(data[6 : reader.position])
    while reader.position < len(data) and (kind := reader.number(1)) in (_FRAME, _EXTENSION):
        start = reader.position
        if kind == _FRAME:
            reader.take(_palette_size(reader.take(9)[8]) + 1)
            frames += 1
        label = reader.number(1) if kind == _EXTENSION else None
        pieces = []
        while size := reader.number(1):
            pieces.append(reader.take(size))
        block = data[start : reader.position]
        if label == _COMMENT:
            yield metadata("comment", b"".join(pieces), comment_fields)
        elif block.startswith(_GIF_XMP, 1):  # which is written as it is, before 258 bytes that end the pieces
            yield metadata("XMP", block[1 + len(_GIF_XMP) : -258], xmp_fields)
        elif label in (None, _CONTROL):
            yield extra(MORE_FRAMES, block) if frames > 1 else picture(block)
        else:
            yield extra("an extension of its own", block)
    yield from unless_padding(TRAILER, data[reader.position :])


def bmp_parts(data: bytes) -> Iterator[Part]:
    start, header_size, width, height, _, bits, compression, size = struct.unpack_from("<IIiiHHII", data, 10)
    if header_size < 40:
        raise ValueError("it has the header of OS/2")
    if compression in _UNCOMPRESSED:
        size = (width * bits + 31) // 32 * 4 * abs(height)
    samples = data[start : start + size]
    has_fourth = bits == 32 and bool(samples[3::4].strip(samples[3:4]))
    # The resolution is left out, since programs set it as they like.
    yield picture(data[14:38] + data[46:start])
    yield picture(samples, FURTHER_CHANNEL if has_fourth else "")
    yield from unless_padding(TRAILER, data[start + size :])


def pnm_parts(data: bytes) -> Iterator[Part]:
    if (header := _PNM_HEADER.match(data)) is None:
        raise ValueError("it is not binary")
    kind, width, height, peak = map(int, header.groups())
    end = header.end() + width * height * (3 if kind == 6 else 1) * (2 if peak > 255 else 1)
    for comment in re.findall(rb"#([^\n]*)", header[0]):
        yield metadata("comment", comment, comment_fields)
    yield picture(b" ".join(header.groups()))
    yield picture(memoryview(data)[header.end() : end])
    yield from unless_padding(TRAILER, data[end:])


def _palette_size(flags: int) -> int:
    return 3 << ((flags & 7) + 1) if flags & 0x80 else 0
