"""The parts of RAW and Photoshop files. Only their bytes are compared, so it is enough to set their metadata apart."""

import struct
from collections.abc import Iterator
from functools import partial

from iqa_dask.images.inventory.fields import said
from iqa_dask.images.inventory.jpeg_parts import jpeg_parts
from iqa_dask.images.inventory.parts import Part, extra, metadata, picture
from iqa_dask.images.inventory.photoshop_fields import resource_fields
from iqa_dask.images.inventory.tiff_parts import tiff_parts
from iqa_dask.images.readers.boxes import Fields, boxes

_RAW_DATA = "raw data"
_FUJI_PREVIEW_AT = 84


def raw_parts(data: bytes) -> Iterator[Part]:
    if data.startswith(b"FUJIFILM"):  # whose metadata is that of its preview
        start, size = struct.unpack_from(">II", data, _FUJI_PREVIEW_AT)
        yield from jpeg_parts(data[start : start + size])
        yield extra(_RAW_DATA, memoryview(data)[start + size :])
    elif data.startswith(b"ftyp", 4):  # Canon's CR3
        for kind, body in boxes(data):
            yield extra(_RAW_DATA, body) if kind == b"mdat" else metadata("box", body, partial(said, "MakerNote"))
    else:
        yield from tiff_parts(data)


def psd_parts(data: bytes) -> Iterator[Part]:
    reader = Fields(data)
    yield picture(reader.take(26))
    yield picture(reader.take(reader.number(4)))  # its palette
    yield metadata("resources", reader.take(reader.number(4)), resource_fields)
    yield picture(reader.rest(), "layers")
