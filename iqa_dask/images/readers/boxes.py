"""The nested boxes that HEIC, AVIF, JPEG 2000 and JPEG XL files are made of (ISO/IEC 14496-12)."""

import struct
from collections.abc import Iterator


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the type and body of each box. The last body is short if the data is cut off."""
    view, position = memoryview(data), 0
    while position + 8 <= len(view):
        length, kind = struct.unpack_from(">I4s", view, position)
        body = position + 8
        if length == 1:
            length, body = int.from_bytes(view[body : body + 8]), body + 8
        end = max(position + length, body) if length else len(view)
        yield kind, view[body:end]
        position = end


def box(data: bytes | memoryview, kind: bytes) -> memoryview:
    """Return the body of the first box of that type, or nothing."""
    return next((body for found, body in boxes(data) if found == kind), memoryview(b""))


class Fields:
    """Reads big-endian numbers one after another."""

    def __init__(self, data: bytes | memoryview, position: int = 0) -> None:
        self._data, self.position = memoryview(data), position

    def take(self, size: int) -> memoryview:
        if self.position + size > len(self._data):
            raise ValueError("it is cut off")
        self.position += size
        return self._data[self.position - size : self.position]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def rest(self) -> memoryview:
        return self.take(len(self._data) - self.position)
