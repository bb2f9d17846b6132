"""Where what is compiled can be kept between runs."""

import os
import tempfile
from pathlib import Path


def private_folder() -> str:
    """A temporary folder that nobody else can write to, since the cache is executable code."""
    try:
        folder = Path(tempfile.gettempdir()) / f"iqa-dask-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return ""
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o077 else ""
