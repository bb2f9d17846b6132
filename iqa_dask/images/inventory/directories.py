"""The directories of tags that TIFF, BigTIFF and EXIF are made of."""

import struct
from typing import NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.inventory.parts import Buffer, Span

# By a tag's type: NumPy's code for its numbers, and how many make one value.
_TYPES = {
    **dict.fromkeys((1, 2, 6, 7, 129), ("u1", 1)),
    **{3: ("u2", 1), 4: ("u4", 1), 5: ("u4", 2), 8: ("i2", 1), 9: ("i4", 1), 10: ("i4", 2), 11: ("f4", 1)},
    **{12: ("f8", 1), 13: ("u4", 1), 16: ("u8", 1), 17: ("i8", 1), 18: ("u8", 1)},
}
_BIG_TIFF = 43


class Tag(NamedTuple):
    data: memoryview
    dtype: str
    is_ratio: bool

    @property
    def numbers(self) -> Array:
        numbers = np.frombuffer(self.data, self.dtype)
        if not self.is_ratio:
            return numbers
        return np.asarray(numbers[::2] / np.where(numbers[1::2] == 0, 1, numbers[1::2]))

    @property
    def value(self) -> str | bytes:
        """Return the value in a form that does not depend on the byte order, or on the width of its numbers."""
        if self.dtype.endswith("u1"):
            return bytes(self.data)
        return " ".join(f"{number:.10g}" for number in self.numbers.tolist())


class Directories:
    """Reads directories by their offsets, and notes the `spans` of all that it has read."""

    def __init__(self, data: Buffer) -> None:
        self.data = memoryview(data)
        if bytes(data[:2]) not in (b"II", b"MM"):
            raise ValueError("it has no byte order")
        self._order = "<" if bytes(data[:2]) == b"II" else ">"
        is_big = self._unpack("H", 2) == (_BIG_TIFF,)
        self._count, self._word = ("Q", "Q") if is_big else ("H", "I")
        (self.first,) = self._unpack(self._word, 8 if is_big else 4)
        self.spans: list[Span] = [(0, 16 if is_big else 8)]
        self._visited: set[int] = set()

    def read(self, offset: int) -> tuple[dict[int, Tag], int]:
        """Return a directory's tags by their numbers, and the offset of the next directory, or 0."""
        if offset in self._visited:
            raise ValueError("its directories make a circle")
        self._visited.add(offset)
        word_size = struct.calcsize(f"={self._word}")
        entry_size = 4 + 2 * word_size
        start = offset + struct.calcsize(self._count)
        end = start + entry_size * self._unpack(self._count, offset)[0]
        tags = {}
        for position in range(start, end, entry_size):
            number, kind, count, place = self._unpack(f"HH{self._word}{self._word}", position)
            code, width = _TYPES[kind]
            size = count * width * int(code[1])
            place = place if size > word_size else position + 4 + word_size
            tags[number] = Tag(self.take(place, size), self._order + code, width == 2)
        self.spans.append((offset, end + word_size))
        # Some writers leave out the last directory's link.
        following = self._unpack(self._word, end)[0] if end + word_size <= len(self.data) else 0
        return tags, following

    def take(self, start: int, size: int) -> memoryview:
        if start + size > len(self.data):
            raise ValueError("it is cut off")
        self.spans.append((start, start + size))
        return self.data[start : start + size]

    def _unpack(self, layout: str, position: int) -> tuple[int, ...]:
        return struct.unpack_from(self._order + layout, self.data, position)
