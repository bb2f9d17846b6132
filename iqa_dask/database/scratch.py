"""A private folder on a local disk for what the driver must not hold in memory.

Its owner keeps a lock on it, which the system releases however the process ends. So the next run can tell a folder
that a killed run left from one that is in use, also across containers, and removes it.
"""

import errno
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from iqa_dask.errors import UnfinishedError, UsageError

_PREFIX, _LOCK = "iqa-dask-scratch-", "lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def scratch_folder(parent: str | os.PathLike[str] | None) -> Iterator[Path]:
    """Make a scratch folder for the block.

    Writes that find the disk full, anywhere inside the block, become one sentence.
    """
    parent = Path(parent or os.environ.get("IQA_DASK_SCRATCH") or tempfile.gettempdir()).expanduser().absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(parent)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        lock = (folder / _LOCK).open("w")
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise scratch_is_full(parent) from None
        raise UsageError(f"{parent} cannot be written ({error.strerror}); give another folder as --scratch.") from None
    try:
        _try_to_lock(lock.fileno())
        lock.write(str(os.getpid()))  # from now on, a free lock means that the owner is dead
        lock.flush()
        yield folder
    except OSError as error:
        if error.errno in _NO_ROOM and Path(error.filename or folder).is_relative_to(folder):
            raise scratch_is_full(parent) from error
        raise
    finally:
        with suppress(OSError):
            lock.close()
        shutil.rmtree(folder, ignore_errors=True)


def scratch_is_full(parent: Path) -> UnfinishedError:
    return UnfinishedError(
        f"The scratch folder {parent} is full; free some space or give a larger --scratch, and run the command again."
    )


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # another user's, or one that another run is removing
            if not folder.is_symlink() and _is_abandoned(folder):
                shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    lock = folder / _LOCK
    if not lock.exists() or not lock.stat().st_size:  # being made or removed, unless that was a while ago
        return folder.stat().st_mtime < time.time() - 60
    with lock.open("r+") as file:
        return _try_to_lock(file.fileno())


def _try_to_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
