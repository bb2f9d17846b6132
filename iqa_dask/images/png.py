"""PNG through libpng, which keeps all 16 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.header import Header, damaged
from iqa_dask.images.orientation import exif_orientation

_LARGEST_PROFILE = 1 << 24
logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on harmless chunks


def open_png(data: bytes) -> Header:
    if data[12:16] != b"IHDR":
        raise damaged("it has no PNG header")
    width, height = struct.unpack_from(">II", data, 16)
    chunks = dict(_chunks(data))

    def load(shrink: float) -> Array:
        if b"IDAT" not in chunks or b"IEND" not in chunks:
            raise damaged("it is cut off")
        return np.asarray(imagecodecs.png_decode(data))

    return Header(
        height,
        width,
        load,
        orientation=exif_orientation(bytes(chunks.get(b"eXIf", b""))),
        profile=_profile(bytes(chunks.get(b"iCCP", b""))),
        several_frames=b"acTL" in chunks,
    )


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position = 8
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        yield kind, memoryview(data)[position + 8 : position + 8 + length]
        position += 12 + length


def _profile(chunk: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(chunk.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    except zlib.error:
        return chunk  # reported as an unusable profile
