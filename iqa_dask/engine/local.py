"""A cluster of processes on this machine, on loopback."""

import logging
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path

import dask.config
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from iqa_dask.options.shared import ClusterOptions

# Dask's watch over itself shares the cores with the workers, and by default takes a fifteenth of one.
LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_CONFIGURATION = {
    "distributed.scheduler.allowed-failures": 0,  # the job isolates a killer itself, with far fewer deaths
    "distributed.scheduler.work-stealing-interval": "100ms",
    # A worker's memory is images in use, which neither waiting nor spilling frees.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    **LESS_MONITORING,
}
_PRELOADED_MODULES = ("iqa_dask.engine.batch_task",)  # by all at once, not by each when its first task comes
_DRIVER_MEMORY = _WORKER_MEMORY = 1 << 30


def workers_that_fit(cores: int, memory: int, threads: int) -> int:
    """Choose the number of workers. Dask's figures for both limits are the container's, where there is one."""
    return max(min(cores // threads, (memory - _DRIVER_MEMORY) // (_WORKER_MEMORY * threads)), 1)


@contextmanager
def local_client(options: ClusterOptions, dashboard: bool, scratch: Path | None) -> Iterator[Client]:
    quiet = not logging.getLogger("iqa_dask").isEnabledFor(logging.DEBUG)
    workers = options.workers or workers_that_fit(CPU_COUNT, MEMORY_LIMIT, options.threads)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIGURATION))
        stack.enter_context(_without_rerunning_main())
        if quiet:
            dask_log = logging.getLogger("distributed")
            stack.callback(dask_log.setLevel, dask_log.level)
            dask_log.setLevel(logging.CRITICAL)
        spill = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="iqa-dask-", dir=scratch, ignore_cleanup_errors=True)
        )
        with _blocking_sigint():
            cluster = LocalCluster(
                n_workers=workers,
                memory_limit=max((MEMORY_LIMIT - _DRIVER_MEMORY) // workers, _WORKER_MEMORY),
                threads_per_worker=options.threads,
                resources={name: float(amount) for name, amount in (options.resources or {}).items()},
                processes=True,
                preload=[*dask.config.get("distributed.worker.preload"), *_PRELOADED_MODULES],
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": dashboard},
                local_directory=spill,
                silence_logs=logging.CRITICAL if quiet else logging.WARNING,
            )
            stack.callback(_stop, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _stop(cluster: LocalCluster) -> None:
    """Kill the workers. Workers hold nothing worth waiting for: every write is whole or absent."""
    for nanny in cluster.workers.values():
        nanny.close_gracefully()
        with suppress(psutil.Error):
            if nanny.pid:
                psutil.Process(nanny.pid).kill()
    cluster.close()


@contextmanager
def _without_rerunning_main() -> Iterator[None]:
    """Keep workers from importing the caller's script.

    Workers need nothing from the caller's script, so it needs no `if __name__ == "__main__"`.
    """
    main = sys.modules["__main__"]
    original, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = original


@contextmanager
def _blocking_sigint() -> Iterator[None]:
    """Start workers with SIGINT blocked, since Ctrl-C reaches the whole process group and is the driver's to answer."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its own start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
