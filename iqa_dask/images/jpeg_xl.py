"""JPEG XL. libjxl's binding offers no header alone, so size and depth are read here (ISO/IEC 18181-1)."""

import struct

import imagecodecs
import numpy as np

from iqa_dask.images.header import Header

_RATIOS = (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int = 1) -> int:
        value, self._rest = self._rest & (1 << count) - 1, self._rest >> count
        return value

    def choice(self, *forms: tuple[int, int]) -> int:
        """Two bits choose an offset and the width of what is added to it."""
        offset, count = forms[self.take(2)]
        return offset + self.take(count)


def open_jpeg_xl(data: bytes) -> Header:
    bits = _Bits(_codestream(data)[2:128])
    height, width = _size(bits)
    depth, orientation, animated = 8, 1, False
    if not bits.take():
        if bits.take():
            orientation, animated = _extra_fields(bits)
        depth = 0 if bits.take() else bits.choice((8, 0), (10, 0), (12, 0), (1, 6))
    return Header(
        height,
        width,
        lambda shrink: np.asarray(imagecodecs.jpegxl_decode(data, index=0, keeporientation=True, numthreads=1)),
        orientation=orientation,
        peak=2**depth - 1 if depth <= 16 else 0,
        several_frames=animated,
    )


def _codestream(data: bytes) -> bytes:
    position = 0
    while not data.startswith(b"\xff\x0a"):
        length, kind = struct.unpack_from(">I4s", data, position)
        body = position + (16 if length == 1 else 8)
        if kind in (b"jxlc", b"jxlp"):
            return data[body + 4 * (kind == b"jxlp") :][:128]
        position += max(int.from_bytes(data[body - 8 : body]) if length == 1 else length, 8)
    return data[:128]


def _size(bits: _Bits) -> tuple[int, int]:
    small = bits.take()
    height = 8 * (bits.take(5) + 1) if small else bits.choice(*_SIDE)
    if ratio := bits.take(3):
        return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1]
    return height, 8 * (bits.take(5) + 1) if small else bits.choice(*_SIDE)


def _extra_fields(bits: _Bits) -> tuple[int, bool]:
    orientation = bits.take(3) + 1
    if bits.take():  # a display size
        _size(bits)
    if bits.take():  # a preview's size
        side = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.take() else ((1, 6), (65, 8), (321, 10), (1345, 12))
        bits.choice(*side)
        if not bits.take(3):
            bits.choice(*side)
    if animated := bool(bits.take()):
        bits.choice((100, 0), (1000, 0), (1, 10), (1, 30))
        bits.choice((1, 0), (1001, 0), (1, 8), (1, 10))
        bits.choice((0, 0), (0, 3), (0, 16), (0, 32))
        bits.take()
    return orientation, animated
