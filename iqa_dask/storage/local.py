"""Files on a disk."""

import errno
import io
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from iqa_dask.errors import IqaError
from iqa_dask.storage.base import BadFileError, Blob, DeniedError, Entry, MissingError, OutageError, Store
from iqa_dask.storage.local_listing import LocalListing

UNFINISHED = ".iqa-dask-part"
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG)
_OF_ONE_FILE = (errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO))  # a bad sector, or a failed checksum


class LocalStore(Store):
    def walk(self, folder: str) -> Iterator[Entry]:
        return self.walk_pruned(folder, ())

    def walk_pruned(self, folder: str, levels: Sequence[Callable[[str], object]]) -> Iterator[Entry]:
        with suppress(MissingError), explained(folder, "listed"):
            yield from LocalListing(folder, levels)

    def files_in(self, folder: str) -> Iterator[str]:
        with explained(folder, "listed"), os.scandir(folder) as entries:
            yield from (entry.name for entry in entries if not entry.is_dir(follow_symlinks=False))

    def stat(self, path: str) -> Entry | None:
        try:
            with explained(path, "read"):
                status = os.stat(path)  # noqa: PTH116  (a Path for each row triples the cost of a manifest)
        except (MissingError, UnicodeError):
            return None
        return Entry(path, status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None

    def read(self, path: str, part: slice | None = None) -> Blob:
        with explained(path, "read"), open(path, "rb", opener=_without_blocking) as file:
            start, stop, _ = (part or slice(None)).indices(os.fstat(file.fileno()).st_size)
            if start:
                file.seek(start)
            data = file.read(max(stop - start, 0))
            after = os.fstat(file.fileno())
        return Blob(data, after.st_size, after.st_mtime_ns)

    def open(self, path: str, scratch: Path | None) -> IO[bytes]:
        with explained(path, "read"):
            return open(path, "rb", opener=_without_blocking)

    def write(self, path: str, data: bytes) -> None:
        with _draft(path, io.BytesIO(data)) as draft:
            draft.replace(path)

    def upload(self, path: str, file: Path) -> None:
        with file.open("rb") as content, _draft(path, content) as draft:
            draft.replace(path)

    def create(self, path: str, data: bytes) -> bool:
        with _draft(path, io.BytesIO(data)) as draft:
            try:
                try:
                    os.link(draft, path)
                except OSError:  # also where the file system has no hard links
                    with Path(path).open("xb") as file:
                        file.write(data)
            except FileExistsError:
                return False
        return True

    def delete(self, path: str) -> None:
        with explained(path, "written"):
            Path(path).unlink(missing_ok=True)

    def prune(self, folder: str) -> None:
        """Remove `folder` and those below it, where they are empty."""
        for parent, _, _ in os.walk(folder, topdown=False):
            with suppress(OSError):
                Path(parent).rmdir()


def _without_blocking(path: str, flags: int) -> int:
    """Open a file without blocking, since a named pipe would wait for ever."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


@contextmanager
def _draft(path: str, content: IO[bytes]) -> Iterator[Path]:
    draft = Path(path).with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    with explained(path, "written"):
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                shutil.copyfileobj(content, file)
                file.flush()
                os.fsync(file.fileno())
            yield draft
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def explained(path: str, done: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _translated(error, f"{path} cannot be {done} ({error.strerror})", done == "written") from error


def _translated(error: OSError, cause: str, writing: bool) -> IqaError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return OutageError(f"{cause}; free some space and run the same command again.")
    if writing and error.errno in (*_ABSENT, errno.EEXIST, errno.EACCES, errno.EPERM, errno.EROFS):
        return DeniedError(f"{cause}; choose a place that you can write to.")
    if error.errno in _ABSENT:
        return MissingError(f"{cause}; check the path.")
    if error.errno in (errno.EACCES, errno.EPERM):
        return DeniedError(f"{cause}; check its permissions.")
    kind = BadFileError if error.errno in _OF_ONE_FILE and not writing else OutageError
    return kind(f"{cause}; check the disk and run the same command again.")
