"""What runs inside the scheduler. It touches no task but ours, since other jobs may share it."""

import time
from typing import Any, NamedTuple

from distributed import SchedulerPlugin

KEY_PREFIX = "iqa_dask_"
_SECONDS_PER_WORKER = 0.01  # heartbeats come less often in a large cluster


class WorkerFacts(NamedTuple):
    threads: int
    silence: float  # seconds for which its heartbeat is overdue


class _NoRetries(SchedulerPlugin):
    """Dask would run a task that kills its worker three more times. The runner finds the cause with fewer deaths."""

    name = "iqa-dask-no-retries"

    def update_graph(self, scheduler: Any, *, keys: Any, **others: Any) -> None:
        for key in keys:
            if isinstance(key, str) and key.startswith(KEY_PREFIX) and key in scheduler.tasks:
                scheduler.tasks[key].suspicious = scheduler.allowed_failures


def prepare(dask_scheduler: Any) -> bool:
    """Set the scheduler up for our tasks, and tell whether it has a dashboard, which needs Bokeh."""
    dask_scheduler.add_plugin(_NoRetries(), name=_NoRetries.name, idempotent=True)
    return bool(dask_scheduler.http_application.applications)


def describe_workers(dask_scheduler: Any) -> dict[str, WorkerFacts]:
    workers = dask_scheduler.workers
    due = time.time() - _SECONDS_PER_WORKER * len(workers)
    return {address: WorkerFacts(worker.nthreads, due - worker.last_seen) for address, worker in workers.items()}


def keys_waiting_on(addresses: list[str], dask_scheduler: Any) -> set[str]:
    """Find the tasks that cannot end without these workers: those on them, and those that need what they hold."""
    workers = [dask_scheduler.workers[address] for address in addresses if address in dask_scheduler.workers]
    waiting = [task for worker in workers for task in (*worker.processing, *worker.has_what)]
    waiting += dask_scheduler.unrunnable  # the workers that they were restricted to have left
    keys = set()
    while waiting:
        task = waiting.pop()
        if isinstance(task.key, str) and task.key.startswith(KEY_PREFIX) and task.key not in keys:
            keys.add(task.key)
            waiting += task.dependents
    return keys
