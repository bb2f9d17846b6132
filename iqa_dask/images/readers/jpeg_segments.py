"""The marker segments of a JPEG (ITU-T T.81, annex B)."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
HUFFMAN, END, SCAN, QUANTISATION, RESTART_INTERVAL = 0xC4, 0xD9, 0xDA, 0xDB, 0xDD
JFIF, EXIF, ICC, ADOBE = 0xE0, 0xE1, 0xE2, 0xEE
START_BYTES, END_BYTES = b"\xff\xd8", b"\xff\xd9"
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")


class Segment(NamedTuple):
    marker: int
    body: bytes
    end: int
    skipped: bytes = b""  # stray bytes before it

    def to_bytes(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body


class Component(NamedTuple):
    name: int
    across: int
    down: int


class Frame(NamedTuple):
    marker: int
    bits: int
    height: int
    width: int
    components: list[Component]

    @classmethod
    def of(cls, segment: Segment) -> "Frame":
        bits, height, width, count = struct.unpack_from(">BHHB", segment.body)
        fields = struct.iter_unpack("BBx", segment.body[6 : 6 + 3 * count])
        components = [Component(name, sampling >> 4, sampling & 15) for name, sampling in fields]
        return cls(segment.marker, bits, height, width, components)

    @property
    def progressive(self) -> bool:
        return self.marker & 3 == 2

    @property
    def lossless(self) -> bool:
        return self.marker & 3 == 3

    @property
    def hierarchical(self) -> bool:
        return bool(self.marker & 4)

    @property
    def arithmetic(self) -> bool:
        return bool(self.marker & 8)


def segments_from(data: bytes, position: int = 2) -> Iterator[Segment]:
    """Yield the segments up to the next scan or the end marker, stepping over stray bytes."""
    while found := _MARKER.search(data, position):
        marker, skipped = found[0][1], data[position : found.start()].rstrip(b"\xff")
        if marker == END:
            yield Segment(END, b"", found.end(), skipped)
            return
        position = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        yield Segment(marker, data[found.end() + 2 : position], position, skipped)
        if marker == SCAN:
            return
