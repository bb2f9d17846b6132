"""The one way to run work on the workers: scoring, indexing, packing, training, previews and confirming copies.

It guarantees that a bad item costs only itself. A batch that raises, or whose worker dies, is tried again item by item.
An item whose worker dies again is a suspect, and is run once more when nothing else is running. Only then is it
blamed, and its task turns that into a row or a note. The time limit is enforced by ending the worker, so a hang takes
the same path. What is no item's fault, such as a lost scheduler or a failed write, still ends the job.
"""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from iqa_dask.corpus.corpus import Reader
from iqa_dask.engine.calls import Call, run_calls
from iqa_dask.engine.flow import Flow, WorkerDiedError
from iqa_dask.engine.progress import Progress
from iqa_dask.errors import RowError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location

if TYPE_CHECKING:
    from iqa_dask.engine.cluster import Cluster

Batch = TypeVar("Batch")
log = logging.getLogger(__name__)


class Task(Generic[Batch]):
    """A kind of work, as the driver sees it. Most work needs no class of its own, only `Runner.map`."""

    activity: str  # starts the reason of an item that is blamed, as in "Scoring it"

    def attempt(self, cluster: "Cluster", batch: Batch) -> Flow[int]:
        """Submit a batch and take its result. Return how much progress that made."""
        raise NotImplementedError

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._cluster = None
        self._stack.__exit__(*error)

    @property
    def cluster(self) -> "Cluster":
        if self._cluster is None:
            from iqa_dask.engine.cluster import open_cluster  # which loads Dask, and a run with nothing to do need not

            opening = open_cluster(self.options, self._must_see(), self._heartbeat, self.wants_dashboard, self._scratch)
            self._cluster = self._stack.enter_context(opening)
        return self._cluster

    def progress(self, total: int) -> Progress:
        """Start showing progress through this much work, in the way that the user asked for."""
        progress = Progress(self.options.progress)
        progress.expect(total)
        return progress

    def run(
        self, task: Task[Batch], batches: Iterable[Batch], progress: Progress | None = None, per_thread: float = 2
    ) -> None:
        """Run batches to their ends, with `per_thread` of them under way for each of the cluster's threads."""
        cluster = self.cluster
        progress = progress or Progress()
        suspects: list[Batch] = []

        def attempt(batch: Batch) -> Flow[list[Any]]:
            try:
                progress.advance((yield from task.attempt(cluster, batch)))
            except (RowError, WorkerDiedError) as error:
                items = task.split(batch)
                if len(items) > 1:
                    what = "A task failed" if isinstance(error, RowError) else "A worker died"
                    log.info(f"{what}; the {len(items):,} items of its batch are tried again one by one.")
                    return list(map(attempt, items))
                if isinstance(error, RowError):
                    progress.advance(task.fail(items[0], error))
                else:
                    suspects.append(items[0])
            return []

        def attempt_alone(item: Batch) -> Flow[list[Any]]:
            started = time.monotonic()
            try:
                progress.advance((yield from task.attempt(cluster, item)))
            except RowError as error:
                progress.advance(task.fail(item, error))
            except WorkerDiedError:
                progress.advance(task.fail(item, self._crash(task, time.monotonic() - started)))
            return []

        cluster.run_flows(map(attempt, batches), lambda threads: max(int(threads * per_thread), 1))
        cluster.run_flows(map(attempt_alone, suspects), lambda threads: 1)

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

    def _crash(self, task: Task[Batch], seconds: float) -> RowError:
        """Explain why an item ended its worker while nothing else of this job was running."""
        limit = self.options.timeout
        if seconds > limit:
            reason = f"{task.activity} ran past {limit:g} s or ended its worker; raise --timeout."
            return RowError("crashed", reason, self.options.timeout_condition)
        return RowError("crashed", f"{task.activity} ended its worker, also when run alone; check the memory.")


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
