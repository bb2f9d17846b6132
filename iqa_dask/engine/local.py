"""A cluster on this machine, on loopback: a scheduler in the driver, and workers that a supervisor forks."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import cloudpickle
import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from iqa_dask.engine.forking import WorkerSettings
from iqa_dask.engine.supervisor import Supervisor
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
_DRIVER_MEMORY = _WORKER_MEMORY = 1 << 30
_JOINING_SECONDS = 60  # for which all workers are awaited, before work begins with those that are there


def workers_that_fit(cores: int, memory: int, threads: int) -> int:
    """Choose the number of workers. Dask's figures for both limits are the container's, where there is one."""
    return max(min(cores // threads, (memory - _DRIVER_MEMORY) // (_WORKER_MEMORY * threads)), 1)


@contextmanager
def local_client(
    options: ClusterOptions, supervisor: Supervisor, dashboard: bool, scratch: Path | None
) -> Iterator[Client]:
    is_quiet = not logging.getLogger("iqa_dask").isEnabledFor(logging.DEBUG)
    log_level = logging.CRITICAL if is_quiet else logging.WARNING
    count = options.workers or workers_that_fit(CPU_COUNT, MEMORY_LIMIT, options.threads)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIGURATION))
        if is_quiet:
            dask_log = logging.getLogger("distributed")
            stack.callback(dask_log.setLevel, dask_log.level)
            dask_log.setLevel(log_level)
        spill = tempfile.TemporaryDirectory(prefix="iqa-dask-", dir=scratch, ignore_cleanup_errors=True)
        keywords = {
            "nthreads": options.threads,
            "memory_limit": max((MEMORY_LIMIT - _DRIVER_MEMORY) // count, _WORKER_MEMORY),
            "resources": {name: float(amount) for name, amount in (options.resources or {}).items()},
            "local_directory": stack.enter_context(spill),
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": dashboard},
            silence_logs=log_level,
        )
        stack.callback(cluster.close)
        stack.callback(supervisor.stop)  # first, or the scheduler would wait for its workers to close in peace

        configuration = cloudpickle.dumps(dask.config.config)
        settings = WorkerSettings(cluster.scheduler_address, keywords, configuration, log_level)
        supervisor.order("keep_workers", count, settings)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        deadline = time.monotonic() + min(options.wait, _JOINING_SECONDS)
        while len(client.nthreads()) < count and time.monotonic() < deadline:
            supervisor.check()
            time.sleep(0.01)
        yield client
