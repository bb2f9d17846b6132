"""Any Dask cluster, as the engine uses it."""

import logging
import pkgutil
import queue
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import dask.config
from distributed import Client, Future, KilledWorker

from iqa_dask.engine.handover import hand_over_backbone
from iqa_dask.engine.local import local_client
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.engine.pauses import PauseWatch
from iqa_dask.engine.remote import scheduler_client
from iqa_dask.engine.slurm import slurm_client
from iqa_dask.engine.worker import COMPILING_TOPIC, Expectation, check, guarded, other_version
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.kernels.jit import announce_compiling
from iqa_dask.metrics.base import Metric
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

T = TypeVar("T")
Flow = Generator[Future[Any], Any, Any]
"""Yields a future and is resumed with its outcome. It may return a list of flows that follow from it."""

TRIES = 3
_LOOK_EVERY = 1.0
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 10}  # Dask would keep the rows of the last 1,000 batches
log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, client: Client, options: ClusterOptions, expectation: Expectation, tick: Callable[[], None]):
        self.options = options
        self.client, self._expectation, self._tick = client, expectation, tick
        self._workers: dict[str, int] = {}
        self._looked = self._staffed = time.monotonic()
        self._turns, self._equipped = count(), set[Metric]()
        self._pauses = PauseWatch(client, options.wait)

    @property
    def threads(self) -> int:
        """Those there are, or those that an adaptive cluster could be asked for."""
        return max(sum(self._workers.values()), (self.options.max_workers or 1) * self.options.threads)

    def submit(
        self, function: Callable[..., Any], *arguments: Any, on: Sequence[str] = (), priority: int = 0
    ) -> Future[Any]:
        """`on` is where the task had best run. If those workers are gone, it runs elsewhere."""
        place: dict[str, Any] = {"workers": list(on), "allow_other_workers": True} if on else {}
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        return self.client.submit(guarded, self._expectation, function, *arguments, key=key, priority=priority, **place)

    def in_turn(self) -> list[str]:
        """The next worker, for tasks that Dask would crowd beside the input that they share."""
        workers = list(self._workers)
        return [workers[next(self._turns) % len(workers)]] if workers else []

    def holding(self, future: Future[Any]) -> list[str]:
        """For many small tasks on one large input, which Dask would copy to every worker."""
        return list(self.client.who_has([future]).get(future.key, ()))

    def drive(self, flows: Iterable[Flow], width: Callable[[int], int] = lambda threads: 2 * threads) -> None:
        """Run flows to their ends, with at most `width(threads)` under way."""
        self._pauses.progressed()
        waiting, following = iter(flows), deque[Flow]()
        active: dict[Flow, Future[Any]] = {}
        finished: queue.SimpleQueue[Flow] = queue.SimpleQueue()

        def advance(flow: Flow, step: Callable[[], Future[Any]]) -> None:
            try:
                active[flow] = step()
                active[flow].add_done_callback(lambda _: finished.put(flow))
            except StopIteration as end:
                active.pop(flow, None)
                following.extend(end.value or ())

        try:
            while True:
                while len(active) < width(self.threads) and (
                    flow := following.popleft() if following else next(waiting, None)
                ):
                    advance(flow, flow.__next__)
                if not active:
                    return
                with suppress(queue.Empty):
                    flow = finished.get(timeout=_LOOK_EVERY / 4)
                    self._pauses.progressed()
                    advance(flow, _resumption(flow, active[flow]))
                if time.monotonic() > self._looked + _LOOK_EVERY:
                    self._look()
        finally:
            for flow, future in active.items():
                flow.close()
                future.release()

    def each(self, function: Callable[..., T], calls: Iterable[tuple[Any, ...]], take: Callable[[T], None]) -> None:
        """Call `function` on the workers, and `take` here with each result, in any order."""

        def flow(arguments: tuple[Any, ...]) -> Flow:
            for _ in range(TRIES):
                with suppress(KilledWorker):
                    return take((yield self.submit(function, *arguments)))
            raise UnfinishedError("Workers keep dying on one task; give them more memory, and run the command again.")

        self.drive(map(flow, calls))

    def equip(self, metrics: Iterable[Metric]) -> None:
        """Sends what they need, and checks that every worker has the rest."""
        for metric in set(metrics) - self._equipped:
            if metric.needs_backbone:
                hand_over_backbone(self.client)
            if metric.info.may_fail:
                for address, (host, problem) in self.client.run(_problem_with, metric).items():
                    if problem:
                        raise UsageError(f"The worker {address} on {host} {problem}.")
            self._equipped.add(metric)

    def wait_until_ready(self) -> None:
        self._look()
        if not self._workers:
            log.info(f"Waiting up to {self.options.wait:.0f} s for the first worker.")
        while not self._workers:
            time.sleep(_LOOK_EVERY / 4)
            self._look()
        if not self.options.is_local:
            self._check_software("The scheduler", lambda *call: {"": self.client.run_on_scheduler(*call)})
            self._check_software("A worker", self.client.run)
            self.client.run(check, self._expectation)
        link = f"; the dashboard is at {self.client.dashboard_link}"
        shown = self.client.run_on_scheduler(_serves_pages)
        log.info(f"Running on {counted(len(self._workers), 'worker')}{link if shown else ''}.")

    def _check_software(self, who: str, run: Callable[..., dict[str, str]]) -> None:
        try:
            versions = run(pkgutil.resolve_name, "iqa_dask:__version__")
        except (ImportError, AttributeError):
            raise _not_installed(who) from None
        if others := set(versions.values()) - {self._expectation.version}:
            raise other_version(who, min(others), self._expectation.version)

    def _look(self) -> None:
        self._tick()
        try:
            if self.client.status != "running":
                raise OSError
            self._workers = self.client.nthreads()
            self._pauses.look()
        except (OSError, AttributeError, CancelledError) as error:
            raise _scheduler_lost() from error
        self._looked = time.monotonic()
        self._staffed = self._looked if self._workers else self._staffed
        if self._looked > self._staffed + self.options.wait:
            raise UnfinishedError(
                f"The cluster has had no worker for {self.options.wait:.0f} s; start some, or raise --wait."
            )


@contextmanager
def open_cluster(
    options: ClusterOptions,
    visible: Iterable[Iterable[Location]] = (),
    tick: Callable[[], None] = lambda: None,
    dashboard: bool = False,
    scratch: Path | None = None,
) -> Iterator[Cluster]:
    """Only a cluster that is started here is stopped here. `tick` is called about once a second."""
    opening: AbstractContextManager[Client]
    if options.client is not None:
        opening = nullcontext(options.client)
    elif options.is_local:
        opening, visible = local_client(options, dashboard, scratch), ()
    else:
        opening = scheduler_client(options) if options.scheduler else slurm_client(options)
    with dask.config.set(_SHORT_LOGS), opening as client:
        cluster = Cluster(
            client, options, Expectation(tuple(filter(None, map(tuple, visible))), is_ours=options.is_local), tick
        )
        cluster.wait_until_ready()
        if options.client is None:  # a caller's client would keep the subscription
            client.subscribe_topic(COMPILING_TOPIC, lambda event: announce_compiling())
        yield cluster


def _problem_with(metric: Metric) -> tuple[str, str]:
    return socket.gethostname(), metric.problem_here()


def _serves_pages(dask_scheduler: Any) -> bool:
    """A scheduler always serves HTTP, but a dashboard only with Bokeh."""
    return bool(dask_scheduler.http_application.applications)


def _resumption(flow: Flow, future: Future[Any]) -> Callable[[], Future[Any]]:
    try:
        return partial(flow.send, future.result())
    except CancelledError as error:
        raise _scheduler_lost() from error
    except ModuleNotFoundError as error:
        raise _not_installed("A worker") from error
    except Exception as error:
        return partial(flow.throw, error)


def _not_installed(who: str) -> UsageError:
    return UsageError(f"{who} lacks iqa-dask or a package it needs; install it on the scheduler and every worker.")


def _scheduler_lost() -> UnfinishedError:
    return UnfinishedError("The scheduler was lost or cancelled the work; run the same command again to resume.")
