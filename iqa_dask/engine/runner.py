"""The one way to run work on the workers: scoring, indexing, packing, training, previews and confirming copies.

It guarantees that a bad item costs only itself, and that a good one is not blamed. A batch whose worker is unfit or
frozen runs elsewhere. One whose worker dies is tried once more, and one that raises or dies again is tried item by
item. An item whose worker dies is a suspect, and is run when nothing else of the job is. It is blamed once it has ended
two workers while it was known to be running, and a control task has ended none. Its task turns that into a row or a
note. The time limit is enforced by ending the worker, which first says which item it was on. What is no item's fault,
such as a lost scheduler or a failed write, still ends the job.
"""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from iqa_dask.corpus.corpus import Reader
from iqa_dask.engine.calls import Call, run_calls
from iqa_dask.engine.flow import Flow, RunElsewhereError, StalledError, WorkerDiedError
from iqa_dask.engine.progress import Progress
from iqa_dask.engine.supervisor import Supervisor, take_supervisor
from iqa_dask.errors import ONCE, RowError, UnfinishedError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location

if TYPE_CHECKING:
    from iqa_dask.engine.cluster import Cluster

Batch = TypeVar("Batch")
_DEATHS_TO_BLAME = 2
_MOST_TRIALS = 8
_LONGEST_CONTROL = 2.0  # seconds
log = logging.getLogger(__name__)


class Task(Generic[Batch]):
    """A kind of work, as the driver sees it. Most work needs no class of its own, only `Runner.map`."""

    activity: str  # starts the reason of an item that is blamed, as in "Scoring it"
    times_its_items = True  # the time limit applies to the very items that `split` gives

    def attempt(self, cluster: "Cluster", batch: Batch) -> Flow[int]:
        """Submit a batch and take its result. Return how much progress that made."""
        raise NotImplementedError

    def again(self, batch: Batch) -> Batch:
        """Return a batch as it is to be submitted a second time."""
        return batch

    def split(self, batch: Batch) -> list[Batch]:
        """Cut a batch that has failed into batches of one item."""
        return [batch]

    def fail(self, item: Batch, error: RowError) -> int:
        """Make a row or a note of an item that is to blame. Return how much progress that made."""
        raise NotImplementedError


class Runner:
    """Starts the cluster when work first needs it, and stops it when the `with` block ends.

    `must_see` gives groups of objects, of each of which every worker must see one. `heartbeat` is called about once a
    second while work runs, and ends the job if it raises.
    """

    def __init__(
        self,
        options: ClusterOptions,
        must_see: Callable[[], Iterable[Iterable[Location]]] = list,
        heartbeat: Callable[[], None] = lambda: None,
        scratch: Path | None = None,
    ) -> None:
        self.options = options
        self.wants_dashboard = False
        self._must_see = must_see
        self._heartbeat = heartbeat
        self._scratch = scratch
        self._stack = ExitStack()
        self._cluster: Cluster | None = None
        self._supervisor: Supervisor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._cluster = self._supervisor = None
        self._stack.__exit__(*error)

    @property
    def cluster(self) -> "Cluster":
        if self._cluster is None:
            self.expect_work()
            from iqa_dask.engine.cluster import open_cluster  # which loads Dask, and a run with nothing to do need not

            must_see = self._must_see()
            opening = open_cluster(
                self.options, must_see, self._heartbeat, self.wants_dashboard, self._scratch, self.supervisor
            )
            self._cluster = self._stack.enter_context(opening)
        return self._cluster

    def expect_work(self) -> None:
        """Have local workers load now, while the driver is loading Dask itself."""
        if supervisor := self.supervisor:
            supervisor.order("load_dask")

    @property
    def supervisor(self) -> Supervisor | None:
        """Return the process that forks local workers, unless they are running already or the cluster is another."""
        if self._cluster or not self.options.is_local:
            return None
        if self._supervisor is None or not self._supervisor.is_alive:
            self._supervisor = take_supervisor()
            self._stack.callback(self._supervisor.stop)
        return self._supervisor

    def progress(self, total: int) -> Progress:
        """Start showing progress through this much work, in the way that the user asked for."""
        progress = Progress(self.options.progress)
        progress.expect(total)
        return progress

    def run(
        self, task: Task[Batch], batches: Iterable[Batch], progress: Progress | None = None, per_thread: float = 2
    ) -> None:
        """Run batches to their ends, with `per_thread` of them under way for each of the cluster's threads."""
        attempts = _Attempts(task, self.cluster, progress or Progress())
        self.cluster.run_flows(map(attempts.attempt, batches), lambda threads: max(int(threads * per_thread), 1))
        self.cluster.tasks_report_their_start = True
        try:
            self.cluster.run_flows(starmap(attempts.try_suspect, attempts.suspects), lambda threads: 1)
        finally:
            self.cluster.tasks_report_their_start = False

    def map(
        self,
        activity: str,
        function: Callable[..., Any],
        batches: Iterable[Sequence[Call]],
        take: Callable[[Any, Any], None],
        *,
        reader: Reader | None = None,
        progress: Progress | None = None,
        is_timed: bool = True,
    ) -> None:
        """Make calls of a function on the workers, and `take` each one's key and outcome here, in any order.

        An outcome is what the function returned, or the `RowError` that prevented it. `reader` reads the calls' files.
        Work that does not go image by image, such as fitting a model, is not `is_timed`.
        """
        self.run(_MapTask(activity, function, take, reader, is_timed), batches, progress)


class _Attempts(Generic[Batch]):
    """The flows of one `Runner.run`. `suspects` has items, each with whether it has already passed the time limit."""

    def __init__(self, task: Task[Batch], cluster: "Cluster", progress: Progress) -> None:
        self._task = task
        self._cluster = cluster
        self._progress = progress
        self._timeout = cluster.options.timeout
        self.suspects: list[tuple[Batch, bool]] = []

    def attempt(self, batch: Batch, has_failed: bool = False) -> Flow[list[Any]]:
        """Run a batch, and return the flows that try it again."""
        task, started = self._task, time.monotonic()
        try:
            self._progress.advance((yield from task.attempt(self._cluster, batch)))
            return []
        except RunElsewhereError:
            return [self.attempt(task.again(batch), has_failed)]
        except (RowError, WorkerDiedError, StalledError) as error:
            failure = error
        items = task.split(batch)
        has_run_long = time.monotonic() > started + self._timeout
        if isinstance(failure, WorkerDiedError) and failure.overran is not None and task.times_its_items:
            self.suspects.append((items.pop(failure.overran), True))
            return [self.attempt(item) for item in items]
        may_be_chance = isinstance(failure, StalledError) or (isinstance(failure, WorkerDiedError) and not has_run_long)
        if may_be_chance and not has_failed:
            return [self.attempt(task.again(batch), has_failed=True)]
        if len(items) > 1:
            what = "A worker died" if isinstance(failure, WorkerDiedError) else "A task failed"
            log.info(f"{what}; the {len(items):,} items of its batch are tried again one by one.")
            return [self.attempt(item, has_failed=True) for item in items]
        if isinstance(failure, WorkerDiedError):
            self.suspects.append((items[0], False))
        else:
            self._fail(items[0], failure)
        return []

    def try_suspect(self, item: Batch, has_overrun: bool) -> Flow[list[Any]]:
        """Run an item alone, until it ends in some way or has ended enough workers to be blamed."""
        deaths = int(has_overrun)
        for _ in range(_MOST_TRIALS):
            started = time.monotonic()
            try:
                self._progress.advance((yield from self._task.attempt(self._cluster, item)))
                return []
            except (RowError, StalledError) as error:
                self._fail(item, error)
                return []
            except RunElsewhereError:
                continue
            except WorkerDiedError as death:
                deaths += death.was_running
                has_overrun = death.overran is not None or time.monotonic() > started + self._timeout
            if deaths >= _DEATHS_TO_BLAME and (yield from self._control(time.monotonic() - started)):
                self._fail(item, self._crash(has_overrun))
                return []
            deaths = deaths if deaths < _DEATHS_TO_BLAME else 0
        raise UnfinishedError(
            "Workers keep dying, and no file is to blame; check the cluster, and run the same command again."
        )

    def _control(self, seconds: float) -> Flow[bool]:
        """Tell whether a worker now outlives a task that does nothing, for about as long."""
        try:
            yield self._cluster.submit(time.sleep, min(seconds, _LONGEST_CONTROL))
        except (WorkerDiedError, RunElsewhereError):
            return False
        return True

    def _fail(self, item: Batch, error: RowError | StalledError) -> None:
        cause = error if isinstance(error, RowError) else RowError("unavailable", str(error), ONCE)
        self._progress.advance(self._task.fail(item, cause))

    def _crash(self, has_overrun: bool) -> RowError:
        activity = self._task.activity
        if has_overrun:
            return RowError(
                "crashed", f"{activity} ran past {self._timeout:g} s or ended its worker; raise --timeout.", ONCE
            )
        return RowError("crashed", f"{activity} ended its worker, also when run alone; check the memory.", ONCE)


@dataclass
class _MapTask(Task[Sequence[Call]]):
    activity: str
    function: Callable[..., Any]
    take: Callable[[Any, Any], None]
    reader: Reader | None
    is_timed: bool

    def attempt(self, cluster: "Cluster", batch: Sequence[Call]) -> Flow[int]:
        calls = [call._replace(key=None) for call in batch]  # keys stay on the driver
        outcomes = yield cluster.submit(run_calls, self.function, calls, self.reader, self.is_timed)
        for call, outcome in zip(batch, outcomes, strict=True):
            self.take(call.key, outcome)
        return sum(call.images for call in batch)

    def split(self, batch: Sequence[Call]) -> list[Sequence[Call]]:
        return [[call] for call in batch]

    def fail(self, item: Sequence[Call], error: RowError) -> int:
        (call,) = item
        self.take(call.key, error)
        return call.images
