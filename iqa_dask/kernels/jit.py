"""The decorators of compiled code.

Numba is imported by the first call, so a process that scores nothing is spared it.
"""

import logging
import threading
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

COMPILING = "Compiling for this processor, which takes up to a minute. Later runs start at once."
compiling_listeners: set[Callable[[], None]] = set()
_making = threading.RLock()
log = logging.getLogger(__name__)


class Deferred:
    """Stands for a Numba function, in Python and in other kernels, and makes it when either first needs it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._made: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self._function()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from iqa_dask.kernels.compiler import type_of

        return type_of(self._function())

    def _function(self) -> Any:
        if self._made is None:
            with _making:
                if self._made is None:
                    self._made = self._make()
        return self._made


def kernel(function: F) -> F:
    """Compiled on first use, by one process of a machine, and cached on disk."""

    def make() -> Any:
        from iqa_dask.kernels.compiler import cached

        return cached(function, announce_compiling)

    return cast(F, update_wrapper(Deferred(make), function))


def subroutine(function: F) -> F:
    """A step that only kernels call. It is cached as part of them, and Python gets no way in, which compiles sooner."""
    return cast(F, Deferred(partial(_uncached, function, is_inlined=False)))


def inlined(function: F) -> F:
    """A subroutine that is copied into its callers."""
    return cast(F, Deferred(partial(_uncached, function, is_inlined=True)))


def _uncached(function: Callable[..., Any], is_inlined: bool) -> Any:
    from iqa_dask.kernels.compiler import uncached

    return uncached(function, is_inlined)


def announce_compiling() -> None:
    """Tell the listeners of each compilation, and the user of the first."""
    _log_compiling()
    for listener in compiling_listeners:
        listener()


@cache
def _log_compiling() -> None:
    log.info(COMPILING)
