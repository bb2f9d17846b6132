"""How kernels are compiled and where the machine code is kept."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: F) -> F:
    """Compile on first use, and cache beside the source, in the user's cache or in a temporary folder."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found neither the install nor the home folder writable
        numba.config.CACHE_DIR = _private_folder()
        return cast(F, numba.njit(cache=bool(numba.config.CACHE_DIR), **_OPTIONS)(function))


def inlined(function: F) -> F:
    """A step that becomes part of the kernels that call it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def _private_folder() -> str:
    """A temporary folder that nobody else can write to, since the cache is executable code."""
    try:
        folder = Path(tempfile.gettempdir()) / f"iqa-dask-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return ""
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o077 else ""
