"""Copying and moving a user's files, on disks and in buckets.

Whenever a process is killed, each file is whole under at least one of its two names, and doing the same again finishes
the step. A copy is read back and hashed before anything is removed or replaced, and only `replace_file` overwrites.
"""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from iqa_dask.errors import IqaError
from iqa_dask.storage.base import Entry, MissingError, OutageError
from iqa_dask.storage.local import UNFINISHED, explained
from iqa_dask.storage.location import Location

_BLOCK = 1 << 24


class RefusedError(IqaError):
    """The step would not have been safe, so nothing was changed. The message follows "since"."""


def sha256_of(file: Location) -> bytes | None:
    """Hash a file of any size, or return None if there is none."""
    if (entry := file.stat()) is None:
        return None
    digest = hashlib.sha256()
    for block in _blocks(file, entry):
        digest.update(block)
    return digest.digest()


def is_link(file: Location) -> bool:
    return file.is_local and Path(file.path).is_symlink()


def is_taken(file: Location) -> bool:
    """Tell whether anything has this name, even a folder or a broken link."""
    return os.path.lexists(file.path) if file.is_local else file.stat() is not None


def move_file(source: Location, target: Location, sha256: bytes, scratch: Path, date: int | None = None) -> None:
    """Move a file that has this hash. A target that has it already is taken for the first half of this move.

    `date` is for a file that comes from a bucket to a disk, in nanoseconds.
    """
    before = source.stat()
    if is_link(source):
        raise RefusedError("it is a link")
    if before is None or sha256_of(source) != sha256:
        raise RefusedError("it has changed or gone")
    if not is_taken(target):
        if _rename(source, target):
            return
        copy_file(source, target, sha256, scratch, date)
    elif is_link(target) or _is_one_entry(source, target) or sha256_of(target) != sha256:
        raise RefusedError("another file has its name there")
    if source.stat() != before:
        raise RefusedError("it changed while it was copied")
    _discard_draft(target)
    source.delete()


def copy_file(source: Location, target: Location, sha256: bytes, scratch: Path, date: int | None = None) -> None:
    """Copy a file to a name that is free, with its dates and permissions where both ends have those."""
    if target.is_local:
        draft = _checked_draft(source, _draft_of(target), sha256, date)
        if not _rename(Location(str(draft)), target):
            raise OutageError(f"{target} cannot be written; check the disk, and run the same command again.")
        return
    is_copied = source.store is target.store and target.store.copy(source.path, target.path)
    if not is_copied:
        draft = _checked_draft(source, scratch / f"{sha256.hex()}-{id(target)}", sha256, None)
        is_new = _create(draft, target)
        draft.unlink()
        if not is_new:
            raise RefusedError("another file has its name there")
    if sha256_of(target) != sha256:
        target.delete()
        raise RefusedError("its copy did not read back as it should")


def replace_file(source: Location, target: Location, sha256: bytes, scratch: Path, date: int | None) -> None:
    """Put content with this hash in a file's place, in one step."""
    if not target.is_local:
        draft = _checked_draft(source, scratch / sha256.hex(), sha256, None)
        target.store.replace(target.path, draft)
        draft.unlink()
        if sha256_of(target) != sha256:
            raise OutageError(f"{target} did not read back as it was written; check the storage.")
        return
    path = Path(target.resolved.path)
    draft = _checked_draft(source, _draft_of(target.resolved), sha256, None)
    with explained(target.path, "written"):
        owner = path.stat()
        draft.chmod(owner.st_mode)
        with suppress(PermissionError, AttributeError):
            os.chown(draft, owner.st_uid, owner.st_gid)
        if date is not None:
            os.utime(draft, ns=(date, date))
        draft.replace(path)


def _rename(source: Location, target: Location) -> bool:
    """Rename a file within one disk, and tell whether that could be done."""
    if not (source.is_local and target.is_local):
        return False
    old, new = Path(source.path), Path(target.path)
    with explained(target.path, "written"):
        new.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(old, new)  # which, unlike a rename, fails if the name is taken
        except FileExistsError:
            raise RefusedError("another file has its name there") from None
        except OSError:  # another disk, or one without hard links
            if is_taken(target):
                raise RefusedError("another file has its name there") from None
            with suppress(OSError):
                old.rename(new)
                return True
            return False
        _flush(new.parent)
    with explained(source.path, "written"):
        old.unlink()
    return True


def _checked_draft(source: Location, draft: Path, sha256: bytes, date: int | None) -> Path:
    if (entry := source.stat()) is None:
        raise MissingError(f"{source} does not exist; check the path.")
    with explained(str(draft), "written"):
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)  # a killed run may have left it as a second name of the target
        try:
            with draft.open("xb") as file:
                file.writelines(_blocks(source, entry))
                file.flush()
                os.fsync(file.fileno())
            if sha256_of(Location(str(draft))) != sha256:
                raise RefusedError("its copy did not read back as it should")
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        if source.is_local:
            status = Path(source.path).stat()
            with suppress(PermissionError, AttributeError):
                os.chown(draft, status.st_uid, status.st_gid)
            with suppress(OSError):  # not every disk has permissions
                shutil.copystat(source.path, draft)
        if date is not None:
            os.utime(draft, ns=(date, date))
    return draft


def _create(draft: Path, target: Location) -> bool:
    if draft.stat().st_size <= _BLOCK:
        return target.create(draft.read_bytes())
    if is_taken(target):
        return False
    target.upload(draft)
    return True


def _draft_of(target: Location) -> Path:
    """Name a target's draft. It is always the same, so that the next run clears what a killed one left."""
    path = Path(target.path)
    return path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:32]}{UNFINISHED}")


def _discard_draft(target: Location) -> None:
    if target.is_local:
        _draft_of(target).unlink(missing_ok=True)


def _is_one_entry(source: Location, target: Location) -> bool:
    """Tell whether two paths lead to the very same name, as through a link to a folder or a second mount."""
    if not (source.is_local and target.is_local):
        return source.url == target.url
    return Path(source.path).parent.samefile(Path(target.path).parent)


def _flush(folder: Path) -> None:
    """Make a new name last through a power cut, before the old one goes."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _blocks(file: Location, entry: Entry) -> Iterator[bytes]:
    if entry.size <= _BLOCK:
        yield file.read()
        return
    for start in range(0, entry.size, _BLOCK):
        yield file.fetch(slice(start, min(start + _BLOCK, entry.size))).data
