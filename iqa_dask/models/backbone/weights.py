"""The published weights of DINOv2-small. No byte of them is used unless the file has the pinned SHA-256."""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from iqa_dask.errors import UnfinishedError, UsageError

REPOSITORY, FILE = "facebook/dinov2-small", "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
Folder = str | os.PathLike[str] | None
_PATIENCE = 10  # seconds for the hub's first answer

log = logging.getLogger(__name__)


class NoWeightsError(UnfinishedError):
    """They are not on this machine, and the hub does not give them. The message has only the cause."""


def named_folder(folder: Folder) -> Path | None:
    named = folder or os.environ.get("IQA_DASK_WEIGHTS")
    return Path(named).expanduser().absolute() if named else None


def find(folder: Folder = None) -> Path:
    """Find the weights in the folder that the user named, or else in the hub's cache, to which they are downloaded if
    need be.
    """
    if (named := named_folder(folder)) is None:
        return fetch(None)
    file = named if named.is_file() else named / FILE
    if not _is_intact(file):
        problem = f"is cut off or is not that of {REPOSITORY}" if file.exists() else "does not exist or cannot be read"
        raise UsageError(f"{file} {problem}; run: iqa-dask fetch --weights {file.parent}")
    return file


def fetch(folder: Path | None) -> Path:
    """Download the weights into `folder`, or the hub's cache. A file that is there but is wrong is replaced."""
    if folder and _is_intact(folder / FILE):
        return folder / FILE
    import huggingface_hub as hub

    held = folder / FILE if folder else hub.try_to_load_from_cache(REPOSITORY, FILE, revision=REVISION)
    is_held = isinstance(held, str | Path) and Path(held).exists()
    if is_held and _is_intact(Path(str(held))):
        return Path(str(held))
    with _asking_the_hub():
        # The download itself would keep trying for minutes before it admitted that there is no network.
        hub.get_hf_file_metadata(hub.hf_hub_url(REPOSITORY, FILE, revision=REVISION), timeout=_PATIENCE)
        log.info(f"Downloading the weights of {REPOSITORY}, 88 MB, which is needed only once.")
        file = Path(hub.hf_hub_download(REPOSITORY, FILE, revision=REVISION, local_dir=folder, force_download=is_held))
    if not _is_intact(file):
        raise NoWeightsError("the file that was downloaded has another SHA-256 than the published one")
    return file


def verified_bytes(file: Path) -> bytes:
    data = file.read_bytes()
    if hashlib.sha256(data).hexdigest() != SHA256:
        raise UnfinishedError(f"{file} changed while it was in use; run the same command again.")
    return data


def _is_intact(file: Path) -> bool:
    try:
        status = file.stat()
        return _digest(file, status.st_size, status.st_ctime_ns) == SHA256
    except OSError:
        return False


@lru_cache(maxsize=4)
def _digest(file: Path, size: int, changed: int) -> str:
    """Hash a file. The size and date make a file that was rewritten miss the cache."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def _asking_the_hub() -> Iterator[None]:
    """Explain the hub's errors, which come from several libraries, in our own words: theirs can quote a proxy's
    password.
    """
    library = logging.getLogger("huggingface_hub")
    level = library.level
    library.setLevel(logging.INFO if log.isEnabledFor(logging.DEBUG) else logging.ERROR)
    try:
        yield
    except Exception as error:
        if type(error).__name__ == "OfflineModeIsEnabled":
            raise NoWeightsError("HF_HUB_OFFLINE is set") from error
        if isinstance(error, OSError) and error.filename:
            raise NoWeightsError(f"{error.filename} cannot be written: {error.strerror}") from error
        raise NoWeightsError(f"the download from the Hugging Face hub failed with {type(error).__name__}") from error
    finally:
        library.setLevel(level)
