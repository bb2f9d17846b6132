"""Photoshop documents, PSD and PSB: the composite that is stored after the layers, already on white."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import lab_to_srgb
from iqa_dask.images.header import Header
from iqa_dask.images.readers.boxes import Fields
from iqa_dask.images.refusals import damaged, unsupported

_BITMAP, _GREY, _INDEXED, _RGB, _CMYK, _DUOTONE, _LAB = 0, 1, 2, 3, 4, 8, 9
_COLOURS = {_BITMAP: 1, _GREY: 1, _INDEXED: 1, _RGB: 3, _CMYK: 4, _DUOTONE: 1, _LAB: 3}
_RAW, _RUN_LENGTH, _ZIP, _ZIP_OF_DIFFERENCES = 0, 1, 2, 3
_PROFILE, _VERSION_INFO = 1039, 1057


def open_psd(data: bytes) -> Header:
    version, channels, height, width, depth, mode = struct.unpack_from(">H6xHIIHH", data, 4)
    if version not in (1, 2) or not depth or channels < _COLOURS.get(mode, 1):
        raise damaged("its header is corrupt")
    if mode not in _COLOURS or depth not in (1, 8, 16):
        raise unsupported("a Photoshop document with 32 bits or in multichannel mode")
    fields = Fields(data, 26)
    palette = fields.take(fields.number(4))
    resources = dict(_resources(fields.take(fields.number(4))))
    fields.take(fields.number(4 * version))  # the layers
    if resources.get(_VERSION_INFO, b"")[4:5] == b"\0":
        raise unsupported("a Photoshop document saved without 'Maximize Compatibility', so it has no composite")

    def load(shrink: float) -> Array:
        shape = (_COLOURS[mode], height, (width * depth + 7) // 8)
        planes = _planes(Fields(data, fields.position), shape, channels, depth, count_size=2 * version)
        samples = np.moveaxis(planes, 0, -1)
        if mode == _BITMAP:
            return np.asarray(np.unpackbits(~samples, axis=1, count=width) * np.uint8(255))
        if mode == _INDEXED:
            return np.asarray(np.frombuffer(palette, np.uint8, 768).reshape(3, 256).T[samples[..., 0]])
        if mode == _LAB:
            middle, step = 2 ** (depth - 1), 256 / 2**depth
            return lab_to_srgb(samples, (0, middle, middle), (100 / (2**depth - 1), step, step))
        return ~samples if mode == _CMYK else samples

    profile = None if mode == _LAB else resources.get(_PROFILE)
    return Header(height, width, load, profile=profile, cmyk=mode == _CMYK, notes=["Photoshop composite"])


def _resources(section: memoryview) -> Iterator[tuple[int, bytes]]:
    fields = Fields(section)
    while fields.position + 12 <= len(section):
        if not bytes(fields.take(4)).isalnum():
            raise damaged("its resources are corrupt")
        number = fields.number(2)
        fields.take(fields.number(1) | 1)  # a name, padded
        body = bytes(fields.take(fields.number(4)))
        fields.position += len(body) % 2
        yield number, body


def _planes(fields: Fields, shape: tuple[int, int, int], channels: int, depth: int, count_size: int) -> Array:
    """Decompress the picture's planes. `shape` is the planes wanted, their rows, and the bytes in a row."""
    wanted, height, row_bytes = shape
    size, compression = wanted * height * row_bytes, fields.number(2)
    if compression == _RAW:
        stored = bytes(fields.take(size))
    elif compression == _RUN_LENGTH:
        counts = np.frombuffer(fields.take(channels * height * count_size), f">u{count_size}")[: wanted * height]
        packed = bytes(fields.take(int(counts.sum())))
        stored = bytes(imagecodecs.packbits_decode(packed)) if counts.all() else b""
    elif compression in (_ZIP, _ZIP_OF_DIFFERENCES):
        unzipper = zlib.decompressobj()
        stored = unzipper.decompress(fields.rest(), channels * height * row_bytes + 1)[:size]
        if not unzipper.eof:
            raise damaged("it is cut off")
    else:
        raise damaged("its header is corrupt")
    if len(stored) != size:
        raise damaged("part of the picture data is lost")
    kind = np.dtype(np.uint16 if depth == 16 else np.uint8)
    planes = np.frombuffer(stored, kind.newbyteorder(">")).reshape(wanted, height, -1).astype(kind)
    return planes.cumsum(axis=2, dtype=kind) if compression == _ZIP_OF_DIFFERENCES else planes
