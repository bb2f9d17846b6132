"""JPEG 2000 (ITU-T T.800). OpenJPEG takes zeros for empty packets, and absent tiles for black."""

import struct
from math import ceil

import imagecodecs
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.header import Header
from iqa_dask.images.readers.boxes import box
from iqa_dask.images.refusals import damaged, unsupported, zeroed

_START, _CODING_STYLE, _TILE_PART, _DATA, _END = b"\xff\x4f\xff\x51", b"\xff\x52", b"\xff\x90", b"\xff\x93", b"\xff\xd9"
_CMYK, _OTHER_SPACES = 12, {14: "CIE Lab", 19: "CIE Jab", 21: "ROMM RGB"}
_RAW_BITS = 0x41  # the coding styles that store some bits as they are: bypass and high throughput
_SHORTEST_LOSS, _SHORTEST_LOSS_OF_RAW_BITS = 400, 8192  # chequerboards have shorter runs of their own


def open_jpeg_2000(data: bytes) -> Header:
    stream = data if data.startswith(_START) else bytes(box(data, b"jp2c"))
    if not stream.startswith(_START):
        raise damaged("it ends before the picture starts")
    right, bottom, left, top = struct.unpack_from(">4I", stream, 8)
    if stream[42] & 0x80:
        raise unsupported("a JPEG 2000 with signed samples")
    about = box(data, b"jp2h")
    colour, palette = bytes(box(about, b"colr")), box(about, b"pclr")
    space = int.from_bytes(colour[3:7]) if colour[:1] == b"\1" else None
    if space in _OTHER_SPACES:
        raise unsupported(f"a JPEG 2000 in {_OTHER_SPACES[space]}")

    def load(shrink: float) -> Array:
        _check_whole(stream)
        try:
            return np.asarray(imagecodecs.jpeg2k_decode(data))
        except NotImplementedError:
            raise unsupported("a JPEG 2000 whose channels differ in size or depth") from None

    depth = (palette[3] if palette else stream[42]) + 1
    profile = colour[3:] if colour[:1] in (b"\2", b"\3") else None
    return Header(bottom - top, right - left, load, profile=profile, peak=2**depth - 1, cmyk=space == _CMYK)


def _check_whole(stream: bytes) -> None:
    right, bottom, _, _, tile_width, tile_height, left, top, channels = struct.unpack_from(">8IH", stream, 8)
    segments, position = _header(stream, 2, _TILE_PART)
    run = _shortest_loss(segments[_CODING_STYLE], min(tile_width, right), min(tile_height, bottom), channels)
    parts_left: dict[int, int] = {}
    while stream.startswith(_TILE_PART, position):
        tile, length, _, parts = struct.unpack_from(">HIBB", stream, position + 4)
        end = position + length if length else stream.rfind(_END)
        start = _header(stream, position, _DATA)[1]
        if not start < end <= len(stream):
            raise damaged("it is cut off")
        if end - start >= run and stream.find(bytes(run), start, end) >= 0:
            raise zeroed()
        parts_left[tile] = parts_left.get(tile, parts) - 1
        position = end
    tiles = ceil((right - left) / tile_width) * ceil((bottom - top) / tile_height)
    if len(parts_left) < tiles or max(parts_left.values()) > 0:
        raise damaged("parts of the picture are absent")
    if not stream.startswith(_END, position) and stream.startswith(bytes(2), position - 1):
        raise zeroed()


def _header(stream: bytes, position: int, until: bytes) -> tuple[dict[bytes, bytes], int]:
    """Return the segments up to a marker, and where that is."""
    segments = {}
    while not stream.startswith(until, position):
        marker, length = struct.unpack_from(">2sH", stream, position)
        if marker[0] != 0xFF:
            raise damaged("a header is corrupt")
        segments[marker] = stream[position + 4 : position + 2 + length]
        position += 2 + length
    return segments, position


def _shortest_loss(style: bytes, width: int, height: int, channels: int) -> int:
    """Return the shortest run of zeros that is a loss.

    An empty packet is one zero byte, so a run is a loss only if it is longer than a tile has packets (B.6).
    """
    layers, _, levels, _, _, block_style = struct.unpack_from(">HBBBBB", style, 2)
    precincts = 0
    for resolution, exponents in enumerate(style[10:] or b"\xff" * (levels + 1)):
        scale = 2 ** (levels - resolution)
        precincts += ceil(width / scale / 2 ** (exponents & 15)) * ceil(height / scale / 2 ** (exponents >> 4))
    least = _SHORTEST_LOSS_OF_RAW_BITS if block_style & _RAW_BITS else _SHORTEST_LOSS
    return int(max(least, layers * channels * precincts + 8))
