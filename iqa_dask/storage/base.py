"""What every kind of storage offers."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from iqa_dask.errors import UnfinishedError, UsageError


class MissingError(UsageError):
    """There is no such file."""


class DeniedError(UsageError):
    """The storage answered, and refused."""


class OutageError(UnfinishedError):
    """The storage failed, and may work later."""


class Entry(NamedTuple):
    """A listed file. Size and stamp are its fingerprint; a folder that cannot be listed has a `problem`."""

    path: str
    size: int = 0
    stamp: int = 0
    problem: str = ""


class Blob(NamedTuple):
    """Bytes, with the fingerprint that the whole file had while they were read."""

    data: bytes
    size: int
    stamp: int


class Store:
    def walk(self, folder: str) -> Iterator[Entry]:
        """Every file below `folder`, by relative path. A listing that cannot be finished raises."""
        raise NotImplementedError

    def stat(self, path: str) -> Entry | None:
        """None unless `path` is a file."""
        raise NotImplementedError

    def stat_many(self, paths: Sequence[str]) -> list[Entry | None]:
        return [self.stat_or_refusal(path) for path in paths]

    def stat_or_refusal(self, path: str) -> Entry | None:
        try:
            return self.stat(path)
        except DeniedError as error:
            return Entry(path, problem=str(error))

    def read(self, path: str, part: slice | None = None) -> Blob:
        raise NotImplementedError

    def open(self, path: str) -> IO[bytes]:
        """The whole file, as a stream that can seek."""
        return io.BytesIO(self.read(path).data)

    def write(self, path: str, data: bytes) -> None:
        """Readers see the old content or the new, never a part."""
        raise NotImplementedError

    def create(self, path: str, data: bytes) -> bool:
        """Write unless the file exists, and say whether it was written."""
        raise NotImplementedError

    def delete(self, path: str) -> None:
        """A file that is already gone is no error."""
        raise NotImplementedError


def stamp_of(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
