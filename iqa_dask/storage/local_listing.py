"""Every file below a folder on a disk or a network share. No folder is left out without an entry that says so.

Links are followed after all that is real, so that real paths win. Loops are told by resolved paths, since inode numbers
repeat on SMB and FUSE file systems.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

from iqa_dask.storage.base import Entry, Fault
from iqa_dask.storage.exploring import Found, explore

_STATS_PER_STEP = 32
_LASTING = {
    errno.EACCES: "check its permissions",
    errno.EPERM: "check its permissions",
    errno.ELOOP: "remove the link",
    errno.ENAMETOOLONG: "its path is longer than the system allows, so move it nearer the top",
}


class LocalListing:
    def __init__(self, root: str, levels: Sequence[Callable[[str], object]] = ()) -> None:
        self._levels = levels
        self._root = root.removesuffix("/")
        self._links: list[str] = []
        self._walked: set[str] = set()  # resolved folders, with all that is really below them

    def __iter__(self) -> Iterator[Entry]:
        """Yield every entry. Raise OSError only for the root itself."""
        prefixes = [""]
        while prefixes:
            for prefix in prefixes:
                real = os.path.realpath(f"{self._root}/{prefix}")
                if not self._was_walked(real):
                    self._walked.add(real)
                    yield from explore(partial(self._open, prefix, real), is_remote=False)
            prefixes, self._links = sorted(self._links), []

    def _was_walked(self, real: str) -> bool:
        while real not in self._walked:
            real, name = os.path.split(real)
            if not name:
                return False
        return True

    def _open(self, prefix: str, real: str, idle: int) -> Found:
        try:
            return self._next(prefix, real, os.scandir(f"{self._root}/{prefix}"), idle)
        except OSError as error:
            if not prefix:
                raise
            was_removed = error.errno == errno.ENOENT and _is_gone(f"{self._root}/{prefix}"[:-1])
            return Found([] if was_removed else [_unseen(prefix, error)])

    def _next(self, prefix: str, real: str, children: Iterator[os.DirEntry[str]], idle: int) -> Found:
        """Read the next piece of a folder, which may hold millions of files."""
        try:
            piece = list(islice(children, _STATS_PER_STEP))
        except OSError as error:
            if not prefix:
                raise
            return Found([_unseen(prefix, error)])
        if len(piece) < _STATS_PER_STEP:
            return self._describe(prefix, real, piece, idle)
        return Found([], [partial(self._next, prefix, real, children), partial(self._describe, prefix, real, piece)])

    def _describe(self, prefix: str, real: str, children: list[os.DirEntry[str]], idle: int) -> Found:
        entries, steps = [], []
        depth = prefix.count("/")
        is_wanted = self._levels[depth] if depth < len(self._levels) else None
        for child in children:
            path = prefix + child.name
            if is_wanted and not is_wanted(child.name) and _is_known_folder(child):
                continue
            try:
                status = child.stat()
            except OSError as error:
                if error.errno != errno.ENOENT or not _is_gone(child.path):
                    entries.append(_unseen(f"{path}/" if _is_known_folder(child) else path, error))
                continue
            if stat.S_ISREG(status.st_mode):
                entries.append(Entry(path, status.st_size, status.st_mtime_ns))
            elif stat.S_ISDIR(status.st_mode) and child.is_symlink():
                self._links.append(f"{path}/")
            elif stat.S_ISDIR(status.st_mode) and (below := os.path.join(real, child.name)) not in self._walked:  # noqa: PTH118
                steps.append(partial(self._open, f"{path}/", below))
        return Found(entries, steps)


def _is_gone(path: str) -> bool:
    """Tell a deleted file from a link whose target is away, and from a disk that left while it was being listed."""
    folder, name = os.path.split(path)
    try:
        return not os.path.lexists(path) and bool(names := os.listdir(folder)) and name not in names  # noqa: PTH208
    except OSError:
        return False


def _is_known_folder(child: os.DirEntry[str]) -> bool:
    try:
        return child.is_dir(follow_symlinks=False)
    except OSError:
        return False


def _unseen(path: str, error: OSError) -> Entry:
    cure = _LASTING.get(error.errno or 0)
    problem = f"It cannot be reached ({error.strerror}); {cure or 'check its link or its disk, or exclude it'}."
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return Entry(path, problem=problem, fault=Fault.BROKEN_LINK)
    return Entry(path, problem=problem, fault=Fault.LASTING if cure else Fault.STORAGE)
