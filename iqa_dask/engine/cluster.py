"""Any Dask cluster, as the runner uses it."""

import logging
import math
import pkgutil
import queue
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from concurrent.futures import Future as Fetched
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask.config
from distributed import Client, Future, KilledWorker

from iqa_dask.engine import on_scheduler
from iqa_dask.engine.deadlines import ask_scheduler, in_background, scheduler_lost
from iqa_dask.engine.flow import Flow, RunElsewhereError, StalledError, UnfitError, WorkerDiedError
from iqa_dask.engine.handover import hand_over_backbone
from iqa_dask.engine.local import local_client
from iqa_dask.engine.pauses import PauseWatch
from iqa_dask.engine.remote import scheduler_client
from iqa_dask.engine.roster import Roster, not_installed
from iqa_dask.engine.slurm import slurm_client
from iqa_dask.engine.supervisor import Supervisor, take_supervisor
from iqa_dask.engine.worker import (
    COMPILING_TOPIC,
    TASKS_TOPIC,
    VERSION_NAME,
    TaskContext,
    Ticket,
    first_unseen,
    other_version,
    run_guarded,
)
from iqa_dask.errors import RowError, UnfinishedError
from iqa_dask.kernels.jit import announce_compiling
from iqa_dask.metrics.base import Metric
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

T = TypeVar("T")
Outcome = Fetched[Any]
_POLL_SECONDS = 1.0
# From this many workers on, Dask deals tasks out in turn whatever each has queued.
_MANY_WORKERS = 20
_DASK_LOGS = ("distributed", "distributed.client")  # to which Dask gives handlers of their own
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 10}  # Dask would keep the rows of the last 1,000 batches
log = logging.getLogger(__name__)


class _Awaited(NamedTuple):
    future: Future[Any]
    since: float


class Cluster:
    """Each of the `checks` is called about once a second while work runs, and ends the job if it raises."""

    def __init__(self, client: Client, options: ClusterOptions, context: TaskContext, checks: list[Callable[[], None]]):
        self.client = client
        self.options = options
        self.tasks_report_their_start = False  # which costs each a round trip, and tells who was running at a death
        self._context = context
        self._checks = checks
        self._roster = Roster(client, options, context)
        self._last_poll = -math.inf
        self._has_restricted = False
        self._has_seen_a_death = False
        self._turns = count()
        self._dealt: Counter[str] = Counter()  # unfinished tasks, by the worker that we chose for them
        self._prepared_metrics: set[Metric] = set()
        self._resources: dict[str, float] = {}
        self._pauses = PauseWatch(client, options.wait)

    @property
    def threads(self) -> int:
        """Count the threads there are, or those that an adaptive cluster could be asked for."""
        return max(sum(self._roster.usable.values()), (self.options.max_workers or 1) * self.options.threads)

    def submit(
        self, function: Callable[..., Any], *arguments: Any, on: Sequence[str] = (), priority: int = 0
    ) -> Future[Any]:
        """Submit one guarded task. It runs `on` those workers if it can, and never on one that is left out."""
        # Dask would take leave to run elsewhere as leave to do without the resources.
        on = () if self._resources else on
        is_dealt = not on and not self._resources and len(self._roster.usable) >= _MANY_WORKERS
        is_dealt = is_dealt and not any(isinstance(argument, Future) for argument in arguments)
        if is_dealt:
            on = [min(self._roster.usable, key=lambda address: self._dealt[address] / self._roster.usable[address])]
        placement: dict[str, Any] = {"workers": list(on), "allow_other_workers": True} if on else {}
        if not self._roster.is_everyone_usable and (usable := self._roster.usable):
            placement = {"workers": [address for address in on if address in usable] or list(usable)}
            self._has_restricted = True
        if self._resources:
            placement["resources"] = self._resources
        # A key of its own, or Dask would hash the arguments, and take a retry for the task that failed.
        key = f"{on_scheduler.KEY_PREFIX}{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        ticket = Ticket(self._context, key[-32:], self.tasks_report_their_start, self._has_seen_a_death)
        try:
            future: Future[Any] = self.client.submit(
                run_guarded, ticket, function, *arguments, key=key, priority=priority, **placement
            )
        except Exception:
            self._check_connected()
            raise
        if is_dealt:
            self._dealt.update(on)
            future.add_done_callback(lambda _: self._dealt.subtract(on))
        return future

    def next_worker(self) -> list[str]:
        """Choose workers in turn, for tasks that Dask would crowd beside the input that they share."""
        workers = sorted(self._roster.usable)
        return [workers[next(self._turns) % len(workers)]] if workers else []

    def workers_holding(self, future: Future[Any]) -> list[str]:
        """Find where a large input is, for many small tasks that would make Dask copy it to every worker."""
        return list(self._ask(self.client.who_has, [future]).get(future.key, ()))

    def run_flows(self, flows: Iterable[Flow[list[Any]]], width: Callable[[int], int]) -> None:
        """Run flows to their ends, with at most `width(threads)` under way. Each returns the flows that follow it."""
        self._pauses.note_progress()
        waiting = iter(flows)
        following: deque[Flow[list[Any]]] = deque()
        active: dict[Flow[list[Any]], _Awaited] = {}
        finished: queue.SimpleQueue[tuple[Flow[list[Any]], Any, Outcome]] = queue.SimpleQueue()

        def fetch(flow: Flow[list[Any]], future: Future[Any]) -> None:
            # In a thread, since a busy worker is slow to hand a result over, and a frozen one never does.
            in_background(future.result).add_done_callback(lambda outcome: finished.put((flow, future.key, outcome)))

        def advance(flow: Flow[list[Any]], step: Callable[[], Future[Any]]) -> None:
            try:
                active[flow] = _Awaited(step(), time.monotonic())
                active[flow].future.add_done_callback(partial(fetch, flow))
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
                    self._wait_for_a_worker()
                    advance(flow, flow.__next__)
                if not active:
                    return
                try:
                    flow, key, outcome = finished.get(timeout=_POLL_SECONDS / 4)
                except queue.Empty:
                    pass
                else:
                    if flow in active and active[flow].future.key == key:  # or it was given up meanwhile
                        self._pauses.note_progress()
                        advance(flow, self._next_step(flow, active[flow], outcome))
                if time.monotonic() > self._last_poll + _POLL_SECONDS:
                    self._poll()
                    stuck = self._stuck_keys()
                    for flow in [flow for flow, awaited in active.items() if awaited.future.key in stuck]:
                        active[flow].future.release()
                        advance(flow, partial(flow.throw, RunElsewhereError()))
        finally:
            for flow, awaited in active.items():
                flow.close()
                awaited.future.release()

    def prepare_workers(self, metrics: Iterable[Metric]) -> None:
        """Send the workers what these metrics need, and leave out those that lack the rest."""
        for metric in set(metrics) - self._prepared_metrics:
            if metric.needs_backbone:
                hand_over_backbone(self.client, self._roster, self._poll)
            for name, amount in metric.info.resources:
                self._resources[name] = max(amount, self._resources.get(name, 0))
            if metric.info.may_fail:
                self._roster.require(metric)
                self._wait_for_checks()
            self._prepared_metrics.add(metric)

    def wait_until_ready(self) -> None:
        """Check the scheduler of a cluster that we did not start, and wait for the first worker that can work."""
        if not self.options.is_local:
            self._ask(self._check_scheduler)
        has_dashboard = self._ask(self.client.run_on_scheduler, on_scheduler.prepare)
        if self.options.client is None:  # a caller's client would keep the subscription
            self._ask(self.client.subscribe_topic, COMPILING_TOPIC, lambda event: announce_compiling())
        self._wait_for_checks()
        link = f"; the dashboard is at {self.client.dashboard_link}" if has_dashboard else ""
        log.info(f"Running on {counted(len(self._roster.usable), 'worker')}{link}.")

    def _check_scheduler(self) -> None:
        try:
            # A function of the standard library, since one of ours may not load there.
            version = self.client.run_on_scheduler(pkgutil.resolve_name, VERSION_NAME)
        except (ImportError, AttributeError):
            self._check_connected()
            raise not_installed("The scheduler") from None
        if version != self._context.version:
            raise other_version("The scheduler", version, self._context.version)

    def _wait_for_checks(self) -> None:
        """Wait for a worker that can work. Before any work, it is wrong usage if all that there are cannot."""
        for turn in count():
            self._poll(waits_for_checks=True)
            if self._roster.usable:
                return
            if refusal := self._roster.refusal:
                self._check_storage()
                if turn:  # they may have met a passing fault the first time
                    raise refusal
                self._roster.check_again()
                continue
            if turn == 0:
                log.info(f"Waiting up to {self.options.wait:.0f} s for the first worker.")
            time.sleep(_POLL_SECONDS / 4)

    def _check_storage(self) -> None:
        """Raise if the driver no longer sees the files either, which is then no fault of the workers."""
        if unseen := first_unseen(self._context):
            raise UnfinishedError(f"{unseen} was listed, and cannot be found now; check the storage, and run again.")

    def _wait_for_a_worker(self) -> None:
        while not self._roster.usable and not self._roster.is_everyone_usable:
            time.sleep(_POLL_SECONDS / 4)
            self._poll()

    def _poll(self, waits_for_checks: bool = False) -> None:
        """Raise if the scheduler is lost, or if no worker has been able to work for too long."""
        for check in self._checks:
            check()
        self._check_connected()
        self._roster.update(waits_for_checks)
        self._ask(self._pauses.check)
        self._last_poll = time.monotonic()

    def _stuck_keys(self) -> set[str]:
        """Find the tasks that wait for a worker which is frozen or has left, if another could run them."""
        frozen = self._roster.frozen
        if not self._roster.usable or not (frozen or self._has_restricted):
            return set()
        return set(self._ask(self.client.run_on_scheduler, on_scheduler.keys_waiting_on, frozen))

    def _next_step(self, flow: Flow[Any], awaited: _Awaited, outcome: Outcome) -> Callable[[], Future[Any]]:
        """Return the call that resumes a flow with the outcome of its future."""
        if error := outcome.exception():
            return partial(flow.throw, self._explain(error, awaited))
        return partial(flow.send, outcome.result())

    def _explain(self, error: BaseException, awaited: _Awaited) -> BaseException:
        """Tell what a task's failure means for its flow: its own fault, its worker's, or the end of the job."""
        if isinstance(error, RowError):
            return error
        if isinstance(error, CancelledError) or not isinstance(error, Exception):
            raise scheduler_lost() from error
        if isinstance(error, KilledWorker):
            self._has_seen_a_death = True
            events = self._ask(self.client.get_events, TASKS_TOPIC)
            told = [event for _, event in events if str(error.task).endswith(event["task"])]
            return WorkerDiedError(bool(told), next((one["overran"] for one in told if "overran" in one), None))
        if isinstance(error, UnfitError):
            self._roster.leave_out(error.address, error)
        if isinstance(error, StalledError):
            self._roster.avoid(error.address)
        # A worker that has just joined with another version can fail in any way, even before our code runs.
        self._poll(waits_for_checks=True)
        if isinstance(error, UnfitError) or self._roster.unfit_found_at > awaited.since:
            return RunElsewhereError()
        return not_installed("A worker") if isinstance(error, ModuleNotFoundError) else error

    def _check_connected(self) -> None:
        if self.client.status != "running":
            raise scheduler_lost()

    def _ask(self, call: Callable[..., T], *arguments: Any) -> T:
        return ask_scheduler(self._roster.scheduler_patience, call, *arguments)


@contextmanager
def open_cluster(
    options: ClusterOptions,
    must_see: Iterable[Iterable[Location]] = (),
    heartbeat: Callable[[], None] = lambda: None,
    dashboard: bool = False,
    scratch: Path | None = None,
    supervisor: Supervisor | None = None,
) -> Iterator[Cluster]:
    """Start or join the cluster that the options name. Only one that is started here is stopped here."""
    with ExitStack() as stack:
        checks = [heartbeat]
        opening: AbstractContextManager[Client]
        if options.client is not None:
            opening = nullcontext(options.client)
        elif options.is_local:
            supervisor = supervisor or take_supervisor()
            stack.callback(supervisor.stop)
            checks.append(supervisor.check)
            opening = local_client(options, supervisor, dashboard, scratch)
            must_see = ()  # workers on this machine see what the driver sees
        elif options.scheduler:
            opening = scheduler_client(options)
        else:
            opening = slurm_client(options)
        context = TaskContext(tuple(filter(None, map(tuple, must_see))), options.timeout, options.is_local)
        stack.enter_context(dask.config.set(_SHORT_LOGS))
        stack.enter_context(_without_dask_log(options.client is None))
        cluster = Cluster(stack.enter_context(opening), options, context, checks)
        cluster.wait_until_ready()
        yield cluster


@contextmanager
def _without_dask_log(is_ours: bool) -> Iterator[None]:
    """Keep Dask's tracebacks back, unless --debug is given. What they tell is said in a sentence."""
    is_quiet = is_ours and not log.isEnabledFor(logging.DEBUG)
    before = {logger: (logger.handlers, logger.propagate) for logger in map(logging.getLogger, _DASK_LOGS) if is_quiet}
    for logger in before:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        yield
    finally:
        for logger, (handlers, propagates) in before.items():
            logger.handlers, logger.propagate = handlers, propagates
