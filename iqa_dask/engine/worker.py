"""What a worker process checks and sets up for itself."""

import ctypes
import socket
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, TypeVar

import iqa_dask
from iqa_dask.engine.watchdog import WATCHDOG
from iqa_dask.errors import UsageError
from iqa_dask.kernels.jit import compiling_listeners
from iqa_dask.storage.location import Location
from iqa_dask.tables import spare_pandas

T = TypeVar("T")
PROCESS = uuid.uuid4().hex
COMPILING_TOPIC = "iqa-dask-compiling"
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers


@dataclass(frozen=True)
class Expectation:
    """What the driver assumes of every worker. Of each group in `visible`, one object must exist."""

    visible: tuple[tuple[Location, ...], ...] = ()
    version: str = iqa_dask.__version__
    is_ours: bool = False  # whether the workers were started for this job alone
    driver: str = PROCESS
    job: str = field(default_factory=lambda: uuid.uuid4().hex)


def guarded(expectation: Expectation, function: Callable[..., T], *arguments: Any) -> T:
    """Every task runs inside this, so that workers which join late are checked too."""
    check(expectation)
    _here.is_driver = expectation.driver == PROCESS
    if not _here.is_driver:
        _keep_freed_memory()
        compiling_listeners.add(_tell_of_compiling)
        if expectation.is_ours:
            spare_pandas()
    return function(*arguments)


@lru_cache(maxsize=16)
def check(expectation: Expectation) -> None:
    worker = f"A worker on {socket.gethostname()}"
    if expectation.version != iqa_dask.__version__:
        raise other_version(worker, iqa_dask.__version__, expectation.version)
    for group in expectation.visible:
        if not any(location.stat() for location in group):
            cure = "mount it at that path on every worker, or use a bucket"
            cure = cure if group[0].is_local else "give the workers the same endpoint and credentials"
            raise UsageError(f"{worker} cannot see {group[0]}; {cure}.")


def other_version(who: str, theirs: str, ours: str) -> UsageError:
    return UsageError(f"{who} has iqa-dask {theirs}, but this is {ours}; install the same version everywhere.")


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """The driver's own process is never ended."""
    with nullcontext() if _here.is_driver else WATCHDOG.limit(seconds):
        yield


def _tell_of_compiling() -> None:
    from distributed import get_worker

    with suppress(ValueError):  # the process may go on to use a kernel outside any task
        get_worker().log_event(COMPILING_TOPIC, socket.gethostname())


class _Here:
    is_driver = True


_here = _Here()


@cache
def _keep_freed_memory() -> None:
    """Dask has glibc return every freed array to the system, and faulting the pages back costs more than FSIM."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 128 << 20)
