"""A file's inventory, and the columns that an audit records of it."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from xxhash import xxh3_64

from iqa_dask.images.formats import format_of
from iqa_dask.images.inventory.box_parts import jpeg_2000_parts, jpeg_xl_parts
from iqa_dask.images.inventory.chunk_parts import png_parts, webp_parts
from iqa_dask.images.inventory.fields import CAPTURE_TIME, FRACTION, GARBLED, TOPICS, Field, read_block
from iqa_dask.images.inventory.heif_parts import heif_parts
from iqa_dask.images.inventory.jpeg_parts import jpeg_parts
from iqa_dask.images.inventory.parts import Part, Role, extra
from iqa_dask.images.inventory.plain_parts import bmp_parts, gif_parts, pnm_parts
from iqa_dask.images.inventory.sketch import sketch_of
from iqa_dask.images.inventory.tiff_parts import tiff_parts
from iqa_dask.images.inventory.working_parts import psd_parts, raw_parts

_SPLITTERS: dict[str, Callable[[bytes], Iterator[Part]]] = {
    "jpeg": jpeg_parts,
    "png": png_parts,
    "tiff": tiff_parts,
    "webp": webp_parts,
    "raw": raw_parts,
    "avif": heif_parts,
    "heic": heif_parts,
    "jpeg2000": jpeg_2000_parts,
    "jpegxl": jpeg_xl_parts,
    "psd": psd_parts,
    "bmp": bmp_parts,
    "gif": gif_parts,
    "pnm": pnm_parts,
}
NOT_UNDERSTOOD = "a layout that is not understood"


class Item(NamedTuple):
    """All the parts of one role and name, such as a JPEG's scans and tables."""

    role: Role
    name: str
    size: int
    digest: str


class Inventory:
    """Never raises, whatever the bytes: what cannot be split or read counts as content, and is known by its hash."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        format = format_of(data)
        self.format = format.name if format else ""
        try:
            self._parts = list(_SPLITTERS[self.format](data))
        except MemoryError:
            raise
        except Exception:
            self._parts = [extra(NOT_UNDERSTOOD, data)]

    @cached_property
    def items(self) -> list[Item]:
        sizes: dict[tuple[Role, str], int] = defaultdict(int)
        hashes: dict[tuple[Role, str], xxh3_64] = defaultdict(xxh3_64)
        for part in self._parts:
            sizes[part.role, part.name] += len(part.data)
            hashes[part.role, part.name].update(part.data)
        return [Item(*key, size, hashes[key].hexdigest()) for key, size in sizes.items()]

    @property
    def payload(self) -> bytes:
        """Join all that is not metadata. Tagging a file leaves that as it is, and rot does not."""
        return b"".join(part.data for part in self._parts if part.role != Role.METADATA)

    @cached_property
    def fields(self) -> frozenset[Field]:
        fields: set[Field] = set()
        for part in self._parts:
            if part.read_fields:
                fields.update(read_block(part.name, bytes(part.data), part.read_fields))
        if any(part.name == "EXIF" for part in self._parts):  # which ImageMagick repeats as text, in its own words
            return frozenset(field for field in fields if not field.name.startswith("exif:"))
        return frozenset(fields)

    @property
    def is_garbled(self) -> bool:
        return any(field.name.startswith(GARBLED) for field in self.fields)

    def values(self, name: str) -> list[str]:
        return sorted(field.value for field in self.fields if field.name == name)


def inventory_column(inventory: Inventory) -> str:
    topics = {field.topic for field in inventory.fields}
    record = {
        "parts": inventory.items,
        "says": [topic for topic in TOPICS if topic in topics],
        "taken": taken_column(inventory),
    }
    return json.dumps(record, separators=(",", ":"))


def sketch_column(inventory: Inventory) -> bytes:
    return sketch_of(inventory.payload) if inventory.data else b""


def taken_column(inventory: Inventory) -> str:
    return ".".join([*inventory.values(CAPTURE_TIME)[:1], *inventory.values(FRACTION)[:1]])


def camera_column(inventory: Inventory) -> str:
    return " ".join(value for name in ("Make", "Model", "BodySerialNumber") for value in inventory.values(name)[:1])
