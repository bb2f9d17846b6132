"""What every kind of storage offers."""

import hashlib
import io
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from pathlib import Path
from typing import IO, NamedTuple

from iqa_dask.errors import UnfinishedError, UsageError

REQUESTS_AT_ONCE = 16
_UNKNOWN_MARK, _MARK_BITS = 0x5EED_FA11, 32


class MissingError(UsageError):
    """There is no such file. Nothing else is ever reported as this."""


class DeniedError(UsageError):
    """The storage answered, and refused."""


class ArchivedError(DeniedError):
    """The object is in cold storage, which its listing need not have shown."""


class OutageError(UnfinishedError):
    """The storage failed, and may work later."""


class BadFileError(OutageError):
    """The storage answered that it could not read this file, as a disk does on a bad sector."""


class Fault(Enum):
    LASTING = "refused, or beyond a limit of the system"
    BROKEN_LINK = "a link whose target is gone or away"
    STORAGE = "the storage failed"


class Entry(NamedTuple):
    """A listed file, whose size and stamp are its fingerprint.

    What could not be looked at has a `problem` and a `fault`, and is a folder if its path ends in a slash.
    """

    path: str
    size: int = 0
    stamp: int = 0
    problem: str = ""
    fault: Fault | None = None
    archived: bool = False  # in cold storage, where it cannot be read


class Blob(NamedTuple):
    """Bytes, with the fingerprint that the whole file had while they were read."""

    data: bytes
    size: int
    stamp: int


class Store:
    def walk(self, folder: str) -> Iterator[Entry]:
        """Yield every file below `folder`, by relative path and in any order.

        A listing that cannot be finished raises.
        """
        raise NotImplementedError

    def walk_pruned(self, folder: str, levels: Sequence[Callable[[str], object]]) -> Iterator[Entry]:
        """Walk, but perhaps only through the folders whose names pass the test of their level."""
        return self.walk(folder)

    def files_in(self, folder: str) -> Iterator[str]:
        """Yield the names of the files in `folder` itself, hidden ones too. A listing that is not whole raises."""
        raise NotImplementedError

    def stat(self, path: str) -> Entry | None:
        """Look a file up, or return None if `path` is no file."""
        raise NotImplementedError

    def stat_many(self, paths: Sequence[str]) -> list[Entry | None]:
        return [self.stat_or_refusal(path) for path in paths]

    def stat_or_refusal(self, path: str) -> Entry | None:
        try:
            return self.stat(path)
        except (DeniedError, BadFileError) as error:
            return Entry(path, problem=str(error), fault=Fault.STORAGE)

    def read(self, path: str, part: slice | None = None) -> Blob:
        raise NotImplementedError

    def open(self, path: str, scratch: Path | None) -> IO[bytes]:
        """Open the whole file, as a stream that can seek."""
        return io.BytesIO(self.read(path).data)

    def write(self, path: str, data: bytes) -> None:
        """Write a file, so that readers see the old content or the new, never a part."""
        raise NotImplementedError

    def upload(self, path: str, file: Path) -> None:
        """Write the content of a local file that may be too large to hold."""
        self.write(path, file.read_bytes())

    def create(self, path: str, data: bytes) -> bool:
        """Write unless the file exists, and say whether it was written.

        Without conditional writes, the winner is whoever is read back.
        """
        if self.stat(path):
            return False
        self.write(path, data)
        return self.read(path).data == data

    def copy(self, path: str, target: str) -> bool:
        """Copy a file inside this storage, with all that is known of it, and tell whether that is offered."""
        return False

    def replace(self, path: str, file: Path) -> None:
        """Give a file other content, and keep what else is known of it."""
        self.upload(path, file)

    def delete(self, path: str) -> None:
        """Delete a file. A file that is already gone is no error."""
        raise NotImplementedError

    def delete_many(self, paths: Sequence[str]) -> None:
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(self.delete, paths))


def stamp_of(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def unknown_stamp() -> int:
    """Make the stamp of a file whose storage tells no version. It is never the same twice, so nothing is reused."""
    return secrets.randbits(31) << _MARK_BITS | _UNKNOWN_MARK


def is_as_listed(read: int, listed: int) -> bool:
    """Tell whether the stamp that came with a read agrees with the listing's, as far as it says anything."""
    return read == listed or read % (1 << _MARK_BITS) == _UNKNOWN_MARK
