"""What surrounds every task on a worker: checks of the worker, the time limit, and whose fault an error is."""

import asyncio
import ctypes
import pkgutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

from iqa_dask.engine.flow import StalledError, UnfitError
from iqa_dask.engine.watchdog import WATCHDOG
from iqa_dask.errors import ONCE, IqaError, RowError, UsageError, is_out_of_memory
from iqa_dask.kernels.jit import compiling_listeners
from iqa_dask.metrics.base import UndefinedError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location
from iqa_dask.version import __version__

T = TypeVar("T")
PROCESS_ID = uuid.uuid4().hex
COMPILING_TOPIC = "iqa-dask-compiling"
TASKS_TOPIC = "iqa-dask-tasks"
VERSION_NAME = "iqa_dask:__version__"  # as every release has it, so that any worker can be asked
COMPILING_SECONDS = 300
_TELLING_SECONDS = 10
_SETTLING_SECONDS = 1
_SHORTEST_READ_PATIENCE = 50.0
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers

_current_task = threading.local()


@dataclass(frozen=True)
class TaskContext:
    """What the driver tells every task of a job, and assumes of its worker."""

    must_see: tuple[tuple[Location, ...], ...]  # of each group, one object must exist
    timeout: float  # seconds for one image
    owns_workers: bool  # whether they were started for this job alone
    version: str = __version__
    driver: str = PROCESS_ID
    job: str = field(default_factory=lambda: uuid.uuid4().hex)  # so that each job's workers are checked anew


@dataclass(frozen=True)
class Ticket:
    """What one task is told."""

    context: TaskContext
    name: str  # by which it tells the driver of itself
    reports_its_start: bool
    may_kill: bool  # the job has already lost a worker


def run_guarded(ticket: Ticket, function: Callable[..., T], *arguments: Any) -> T:
    """Run a task. Every one goes through here, so that workers which join late are checked too."""
    from distributed import get_worker

    context, worker = ticket.context, get_worker()
    try:
        check_worker(context)
    except IqaError as error:
        raise UnfitError(worker.address, str(error)) from None
    _current_task.worker, _current_task.name, _current_task.item = worker, ticket.name, 0
    if ticket.may_kill and not context.owns_workers:
        _settle()
    if ticket.reports_its_start:
        wait([_tell_driver(worker, {"task": ticket.name})], _TELLING_SECONDS)
    is_driver = context.driver == PROCESS_ID  # a caller's client may run its workers in threads
    # The time limit ends the process, which must never be the driver's.
    _current_task.timeout = None if is_driver else context.timeout
    if not is_driver:
        _keep_freed_memory()
        compiling_listeners.update([_allow_time_to_compile, _tell_driver_of_compiling])
    with blame_item():
        return function(*arguments)


def as_part_of_this_task(function: Callable[[], None]) -> Callable[[], None]:
    """Let a function that another thread runs have this task's time limit."""
    state = dict(vars(_current_task))

    def run() -> None:
        vars(_current_task).update(state)
        function()

    return run


def begin_item(place: int) -> None:
    """Note which item of its batch this task is on, in case that passes the time limit."""
    _current_task.item = place


def read_patience() -> float:
    """Return how many seconds one read may take. The storage's own retries must fit in."""
    return max(getattr(_current_task, "timeout", None) or ClusterOptions.timeout, _SHORTEST_READ_PATIENCE)


def stalled(what: str) -> StalledError:
    address = _current_task.worker.address if hasattr(_current_task, "worker") else ""
    return StalledError(address, f"Reading {what} did not end in {read_patience():g} s; check the storage.")


@lru_cache(maxsize=16)
def check_worker(context: TaskContext) -> None:
    """Raise unless this worker has the driver's version and can see its files."""
    worker = f"A worker on {socket.gethostname()}"
    if (version := pkgutil.resolve_name(VERSION_NAME)) != context.version:
        raise other_version(worker, version, context.version)
    if unseen := first_unseen(context):
        if unseen.is_local:
            cure = "mount it at that path on every worker, or use a bucket"
        else:
            cure = "give the workers the same endpoint and credentials"
        raise UsageError(f"{worker} cannot see {unseen}; {cure}.")


def first_unseen(context: TaskContext) -> Location | None:
    """Name an object of a group of which this process sees none."""
    return next((group[0] for group in context.must_see if not any(one.stat() for one in group)), None)


def other_version(who: str, theirs: str, ours: str) -> UsageError:
    return UsageError(f"{who} has iqa-dask {theirs}, but this is {ours}; install the same version everywhere.")


@contextmanager
def blame_item() -> Iterator[None]:
    """Turn whatever goes wrong unexpectedly into a `RowError`, which the next run tries again."""
    try:
        yield
    except UndefinedError as error:
        raise RowError("partial", str(error)) from None
    except (IqaError, ModuleNotFoundError):  # these are explained already, or are the worker's fault
        raise
    except Exception as error:
        if is_out_of_memory(error):
            reason = "The worker ran out of memory on it; give it more, or lower --tile-above."
            raise RowError("too_large", reason, ONCE) from error
        raise RowError("crashed", f"The worker failed on it with {error!r}; please report it.", ONCE) from error


@contextmanager
def time_limit(images: int = 1, warm_up: Callable[[], None] = lambda: None) -> Iterator[None]:
    """End this worker if the block takes longer than --timeout allows for so many images.

    `warm_up` loads what the block needs. It is called first if the limit is so short that loading could use it up.
    """
    if (timeout := getattr(_current_task, "timeout", None)) is None:
        yield
        return
    if timeout < COMPILING_SECONDS:
        warm_up()
    overrun = {"task": _current_task.name, "overran": _current_task.item}
    with WATCHDOG.limit(timeout * images, partial(_tell_driver, _current_task.worker, overrun)):
        yield


def _tell_driver(worker: Any, event: dict[str, Any]) -> Future[None]:
    """Leave an event with the scheduler. Dask's own way would hold it back for a batch that a death then loses."""

    async def tell() -> None:
        await worker.scheduler.log_event(topic=TASKS_TOPIC, msg=event)

    return asyncio.run_coroutine_threadsafe(tell(), worker.loop.asyncio_loop)


@cache
def _settle() -> None:
    """Wait a moment, once, since a nanny may not replace a worker that dies before it has heard of its start."""
    time.sleep(_SETTLING_SECONDS)


def _allow_time_to_compile() -> None:
    WATCHDOG.extend(COMPILING_SECONDS)


@cache
def _tell_driver_of_compiling() -> None:
    from distributed import get_worker

    with suppress(ValueError):  # the process may go on to use a kernel outside any task
        get_worker().log_event(COMPILING_TOPIC, socket.gethostname())


@cache
def _keep_freed_memory() -> None:
    """Undo Dask's having glibc return every freed array, since faulting the pages back costs more than FSIM."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 << 20)
            mallopt(_TRIM_THRESHOLD, 128 << 20)
