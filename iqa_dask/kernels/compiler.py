"""How Numba compiles kernels, and where the machine code is kept."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

import iqa_dask.kernels.intrinsics  # noqa: F401  Its operators must be registered before any kernel is typed.
from iqa_dask.kernels.private_folder import private_folder

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, "no_cfunc_wrapper": True}
_PATIENCE = 60  # seconds of waiting for another process, which may have been suspended


def load_numba() -> None:
    """Load now what Numba would load at the first call of a kernel, which is most of it."""
    cpu_target.typing_context.refresh()
    cpu_target.target_context.refresh()


def type_of(function: Any) -> Any:
    cpu_target.typing_context.refresh()  # for an intrinsic that has just been made
    return cpu_target.typing_context.resolve_value_type(function)


def uncached(function: Callable[..., Any], is_inlined: bool) -> Any:
    return numba.njit(no_cpython_wrapper=True, forceinline=is_inlined, **_OPTIONS)(function)


def cached(function: Callable[..., Any], on_compiling: Callable[[], None]) -> Any:
    """Cached beside the source, in the user's cache or in a temporary folder."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found neither the install nor the home folder writable
        numba.config.CACHE_DIR = private_folder()
        dispatcher = numba.njit(cache=bool(numba.config.CACHE_DIR), **_OPTIONS)(function)
    load_or_compile = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        # Numba's lock comes first, so that two threads never hold one each, and the listener hears only this one.
        with global_compiler_lock:
            with suppress(_NotCachedError), event.install_listener("numba:compile", _OnlyLoading()):
                return load_or_compile(signature)
            on_compiling()
            with _turn_at(f"{function.__module__}.{function.__name__}"):
                return load_or_compile(signature)

    dispatcher.compile = compile_once
    return dispatcher


class _NotCachedError(Exception):
    pass


class _OnlyLoading(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def _turn_at(name: str) -> ExitStack:
    """Waits while another process of this machine compiles the kernel. Without the lock, work is only repeated."""
    from filelock import FileLock

    turn = ExitStack()
    if folder := private_folder():
        with suppress(OSError, NotImplementedError):
            turn.enter_context(FileLock(Path(folder, f"{name}.lock"), timeout=_PATIENCE))
    return turn
