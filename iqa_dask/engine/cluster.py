"""Any Dask cluster, as the runner uses it."""

import logging
import pkgutil
import queue
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker

from iqa_dask.engine.flow import Flow, WorkerDiedError
from iqa_dask.engine.handover import hand_over_backbone
from iqa_dask.engine.local import local_client
from iqa_dask.engine.pauses import PauseWatch
from iqa_dask.engine.remote import scheduler_client
from iqa_dask.engine.slurm import slurm_client
from iqa_dask.engine.worker import COMPILING_TOPIC, VERSION_NAME, TaskContext, check_worker, other_version, run_guarded
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.kernels.jit import announce_compiling
from iqa_dask.metrics.base import Metric
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

_POLL_SECONDS = 1.0
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 10}  # Dask would keep the rows of the last 1,000 batches
log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, client: Client, options: ClusterOptions, context: TaskContext, heartbeat: Callable[[], None]):
        self.client = client
        self.options = options
        self._context = context
        self._heartbeat = heartbeat
        self._threads_by_worker: dict[str, int] = {}
        self._last_poll = self._last_seen_a_worker = time.monotonic()
        self._turns = count()
        self._prepared_metrics: set[Metric] = set()
        self._pauses = PauseWatch(client, options.wait)

    @property
    def threads(self) -> int:
        """Count the threads there are, or those that an adaptive cluster could be asked for."""
        return max(sum(self._threads_by_worker.values()), (self.options.max_workers or 1) * self.options.threads)

    def submit(
        self, function: Callable[..., Any], *arguments: Any, on: Sequence[str] = (), priority: int = 0
    ) -> Future[Any]:
        """Submit one guarded task. It runs `on` those workers if it can, and elsewhere if they are gone."""
        placement: dict[str, Any] = {"workers": list(on), "allow_other_workers": True} if on else {}
        # A key of its own, or Dask would hash the arguments, and take a retry for the task that failed.
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        return self.client.submit(
            run_guarded, self._context, function, *arguments, key=key, priority=priority, **placement
        )

    def next_worker(self) -> list[str]:
        """Choose workers in turn, for tasks that Dask would crowd beside the input that they share."""
        workers = list(self._threads_by_worker)
        return [workers[next(self._turns) % len(workers)]] if workers else []

    def workers_holding(self, future: Future[Any]) -> list[str]:
        """Find where a large input is, for many small tasks that would make Dask copy it to every worker."""
        return list(self.client.who_has([future]).get(future.key, ()))

    def run_flows(self, flows: Iterable[Flow[list[Any]]], width: Callable[[int], int]) -> None:
        """Run flows to their ends, with at most `width(threads)` under way. Each returns the flows that follow it."""
        self._pauses.note_progress()
        waiting = iter(flows)
        following: deque[Flow[list[Any]]] = deque()
        active: dict[Flow[list[Any]], Future[Any]] = {}
        finished: queue.SimpleQueue[Flow[list[Any]]] = queue.SimpleQueue()

        def advance(flow: Flow[list[Any]], step: Callable[[], Future[Any]]) -> None:
            try:
                active[flow] = step()
                active[flow].add_done_callback(lambda _: finished.put(flow))
            except StopIteration as end:
                active.pop(flow, None)
                following.extend(end.value)

        try:
            while True:
                # Only a few are submitted at a time, so that neither we nor the scheduler hold a whole job.
                while len(active) < width(self.threads):
                    flow = following.popleft() if following else next(waiting, None)
                    if flow is None:
                        break
                    advance(flow, flow.__next__)
                if not active:
                    return
                try:
                    flow = finished.get(timeout=_POLL_SECONDS / 4)
                except queue.Empty:
                    pass
                else:
                    self._pauses.note_progress()
                    advance(flow, _next_step(flow, active[flow]))
                if time.monotonic() > self._last_poll + _POLL_SECONDS:
                    self._poll()
        finally:
            for flow, future in active.items():
                flow.close()
                future.release()

    def prepare_workers(self, metrics: Iterable[Metric]) -> None:
        """Send the workers what these metrics need, and check that every one has the rest."""
        for metric in set(metrics) - self._prepared_metrics:
            if metric.needs_backbone:
                hand_over_backbone(self.client)
            if metric.info.may_fail:
                for address, (host, problem) in self.client.run(_problem_with, metric).items():
                    if problem:
                        raise UsageError(f"The worker {address} on {host} {problem}.")
            self._prepared_metrics.add(metric)

    def wait_until_ready(self) -> None:
        """Wait for the first worker, and check those of a cluster that we did not start."""
        self._poll()
        if not self._threads_by_worker:
            log.info(f"Waiting up to {self.options.wait:.0f} s for the first worker.")
        while not self._threads_by_worker:
            time.sleep(_POLL_SECONDS / 4)
            self._poll()
        if not self.options.is_local:
            self._check_version("The scheduler", lambda *call: {"": self.client.run_on_scheduler(*call)})
            self._check_version("A worker", self.client.run)
            self.client.run(check_worker, self._context)
        has_dashboard = self.client.run_on_scheduler(_serves_dashboard)
        link = f"; the dashboard is at {self.client.dashboard_link}" if has_dashboard else ""
        log.info(f"Running on {counted(len(self._threads_by_worker), 'worker')}{link}.")

    def _check_version(self, who: str, run: Callable[..., dict[str, str]]) -> None:
        try:
            # A function of the standard library, since one of ours may not load there.
            versions = run(pkgutil.resolve_name, VERSION_NAME)
        except (ImportError, AttributeError):
            raise _not_installed(who) from None
        if others := set(versions.values()) - {self._context.version}:
            raise other_version(who, min(others), self._context.version)

    def _poll(self) -> None:
        """Raise if the scheduler is lost, or if no worker has been able to work for too long."""
        self._heartbeat()
        if self.client.status != "running":
            raise _scheduler_lost()
        try:
            self._threads_by_worker = self.client.nthreads()
            self._pauses.check()
        except (OSError, AttributeError, CancelledError) as error:
            raise _scheduler_lost() from error
        self._last_poll = time.monotonic()
        if self._threads_by_worker:
            self._last_seen_a_worker = self._last_poll
        elif self._last_poll > self._last_seen_a_worker + self.options.wait:
            raise UnfinishedError(
                f"The cluster has had no worker for {self.options.wait:.0f} s; start some, or raise --wait."
            )


@contextmanager
def open_cluster(
    options: ClusterOptions,
    must_see: Iterable[Iterable[Location]] = (),
    heartbeat: Callable[[], None] = lambda: None,
    dashboard: bool = False,
    scratch: Path | None = None,
) -> Iterator[Cluster]:
    """Start or join the cluster that the options name. Only one that is started here is stopped here."""
    opening: AbstractContextManager[Client]
    if options.client is not None:
        opening = nullcontext(options.client)
    elif options.is_local:
        opening = local_client(options, dashboard, scratch)
        must_see = ()  # workers on this machine see what the driver sees
    elif options.scheduler:
        opening = scheduler_client(options)
    else:
        opening = slurm_client(options)
    groups = tuple(filter(None, map(tuple, must_see)))
    with dask.config.set(_SHORT_LOGS), opening as client:
        cluster = Cluster(client, options, TaskContext(groups, options.timeout, options.is_local), heartbeat)
        cluster.wait_until_ready()
        if options.client is None:  # a caller's client would keep the subscription
            client.subscribe_topic(COMPILING_TOPIC, lambda event: announce_compiling())
        yield cluster


def _problem_with(metric: Metric) -> tuple[str, str]:
    return socket.gethostname(), metric.problem_here()


def _serves_dashboard(dask_scheduler: Any) -> bool:
    """Tell whether a scheduler has a dashboard. It always serves HTTP, but pages only with Bokeh."""
    return bool(dask_scheduler.http_application.applications)


def _next_step(flow: Flow[Any], future: Future[Any]) -> Callable[[], Future[Any]]:
    """Return the call that resumes a flow with the outcome of its future."""
    try:
        return partial(flow.send, future.result())
    except CancelledError as error:
        raise _scheduler_lost() from error
    except ModuleNotFoundError as error:
        raise _not_installed("A worker") from error
    except KilledWorker:
        return partial(flow.throw, WorkerDiedError("A worker died; run the same command again to resume."))
    except Exception as error:
        return partial(flow.throw, error)


def _not_installed(who: str) -> UsageError:
    return UsageError(f"{who} lacks iqa-dask or a package it needs; install it on the scheduler and every worker.")


def _scheduler_lost() -> UnfinishedError:
    return UnfinishedError("The scheduler was lost or cancelled the work; run the same command again to resume.")
