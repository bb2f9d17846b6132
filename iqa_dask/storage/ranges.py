"""A file of any size as a stream that can seek, read in a few large ranges."""

import io

from iqa_dask.storage.base import OutageError, is_as_listed
from iqa_dask.storage.location import Location

LARGE_BLOCK, SMALL_BLOCK = 1 << 24, 1 << 14


class RangeStream(io.RawIOBase):
    """A read takes at least `block` bytes from the storage, and fails unless the file still has that size and stamp."""

    def __init__(self, file: Location, size: int, stamp: int, block: int) -> None:
        self._file, self._size, self._stamp, self._block = file, size, stamp, block
        self._position = self._start = 0
        self._held = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + size, self._size)
        is_held = self._position >= self._start
        data = self._held[self._position - self._start : stop - self._start] if is_held else b""
        if (start := self._position + len(data)) < stop:
            self._start, self._held = start, self._fetch(start, min(max(stop, start + self._block), self._size))
            data += self._held[: stop - start]
        self._position += len(data)
        return data

    def _fetch(self, start: int, stop: int) -> bytes:
        data, size, stamp = self._file.fetch(slice(start, stop))
        if (len(data), size) != (stop - start, self._size) or not is_as_listed(stamp, self._stamp):
            raise OutageError(f"{self._file} changed while it was read; run the same command again.")
        return data
