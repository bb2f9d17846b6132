"""On the driver: scoring the pending rows, in batches and then, for large images, as tiles."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from distributed import Future

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import file_of
from iqa_dask.corpus.sources.pixel_store import PixelReader
from iqa_dask.database.connection import SLICE_ROWS, Table
from iqa_dask.engine.assignment import Assignment, BatchResult, RecordDraft, Row, failure_records, records_of
from iqa_dask.engine.batch_task import prepare_reference, score_batch
from iqa_dask.engine.batches import Batches, Pace
from iqa_dask.engine.cluster import Cluster
from iqa_dask.engine.failing_metrics import FailingMetrics
from iqa_dask.engine.flow import Flow
from iqa_dask.engine.progress import Progress
from iqa_dask.engine.runner import Runner, Task
from iqa_dask.engine.tiles import score_tiled
from iqa_dask.errors import ONCE, RowError
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.records import merge_key
from iqa_dask.tables import groups

_OUTAGE_SECONDS = 10.0  # of batches that could read nothing, before the rest is given up
_MAX_WAITING_FOR_TILES = 5_000  # large images, before the batches pause for them
_COMPUTED_COLUMN_COST = 1  # nanoseconds a pixel
log = logging.getLogger(__name__)


class Batch(NamedTuple):
    rows: pa.Table
    references: Sequence[Future[Any]] = ()  # that are prepared by tasks of their own
    guessed_seconds: float = 0.0


class Scoring(Task[Batch]):
    """`pending` has a `Row` for each row to be read, with its key split. It is taken a slice at a time."""

    activity = "Scoring it"

    def __init__(self, assignment: Assignment, pending: Table, ledger: Ledger, failing: FailingMetrics) -> None:
        self._assignment = assignment
        self._pending = pending
        self._total = len(pending)
        self._ledger = ledger
        self._failing = failing
        self._waiting_for_tiles: list[Row] = []
        self._outage_since: float | None = None
        self._pace = Pace(is_guess_good=not any(metric.info.may_fail for metric in assignment.metrics))

    def estimate_seconds(self) -> float:
        """Estimate how long one thread would take for all the rows."""
        return self._plan_batches(self._read_slice(0), 0).seconds

    def run(self, runner: Runner, progress: Progress, should_stop: Callable[[], bool]) -> None:
        """Score the rows. Once `should_stop`, no new batch is begun."""
        batches = self._batches(runner.cluster, progress)
        has_ended = False

        def batches_until_a_pause() -> Iterator[Batch]:
            nonlocal has_ended
            while len(self._waiting_for_tiles) < _MAX_WAITING_FOR_TILES:
                if should_stop() or (batch := next(batches, None)) is None:
                    has_ended = True
                    return
                if len(batch.rows):
                    yield batch

        while not has_ended:
            runner.run(self, batches_until_a_pause(), progress)
            large, self._waiting_for_tiles = self._waiting_for_tiles, []
            # Each of these is many tasks, and holds a whole decoded image.
            runner.run(_TiledScoring(self._assignment, self._ledger), large, progress, per_thread=0.5)

    def attempt(self, cluster: Cluster, batch: Batch) -> Flow[int]:
        worker = cluster.next_worker() if batch.references else ()
        result: BatchResult = yield cluster.submit(
            score_batch, self._assignment, batch.rows, *batch.references, on=worker
        )
        self._outage_since = (self._outage_since or time.monotonic()) if result.met_outage else None
        self._pace.observe(batch.guessed_seconds, result.seconds)
        for index, needs in result.left_for_tiles:
            (row,) = batch.rows.slice(index, 1).to_pylist()
            self._waiting_for_tiles.append(row | {"needs": needs})
        self._ledger.add(result.records, result.journal_object)
        self._failing.observe(result.records)
        return len(batch.rows) - len(result.left_for_tiles)

    def again(self, batch: Batch) -> Batch:
        return Batch(batch.rows)  # a shared reference may be what is lost or stuck

    def split(self, batch: Batch) -> list[Batch]:
        # Without the shared references, one of which may be what killed the worker.
        return [Batch(batch.rows.take([index])) for index in range(len(batch.rows))]

    def fail(self, item: Batch, error: RowError) -> int:
        self._ledger.write(failure_records(self._assignment, item.rows, error))
        return 1

    def _read_slice(self, start: int) -> pa.Table:
        rows = merge_key(self._pending.slice(start, start + SLICE_ROWS))
        return rows.combine_chunks()  # or each `take` would combine them again

    def _plan_batches(self, rows: pa.Table, start: int) -> Batches:
        assignment = self._assignment
        costs = [metric.info.cost for metric in assignment.metrics] + [_COMPUTED_COLUMN_COST] * len(assignment.computed)
        rows_after = self._total - start - len(rows)
        return Batches(rows, assignment.reader, _sum_over_needs(rows, costs), rows_after)

    def _batches(self, cluster: Cluster, progress: Progress) -> Iterator[Batch]:
        reader = self._assignment.reader
        pixels = math.prod(reader.shape("image")) if isinstance(reader, PixelReader) else 0
        for start in range(0, self._total, SLICE_ROWS):
            rows = self._read_slice(start)
            if pixels > self._assignment.tile_above:
                # Such arrays are never read whole, not even to be verified. The empty batch lets tiles have a turn.
                self._waiting_for_tiles += [row for row in rows.to_pylist() if row["needs"]]
                yield Batch(rows.slice(0, 0))
                continue
            batches = self._plan_batches(rows, start)
            shared = _SharedReferences(cluster, self._assignment, rows, batches.order)
            most_rows, multiple = cluster.options.batch_size, self._assignment.rows_per_call
            for span in batches.cut(lambda: cluster.threads, most_rows, self._pace, multiple):
                if self._outage_since and time.monotonic() > self._outage_since + _OUTAGE_SECONDS:
                    progress.advance(self._give_up(rows.take(batches.order[span.start :]), start + SLICE_ROWS))
                    return
                yield Batch(rows.take(batches.order[span]), shared.futures_for(span), batches.seconds_of(span))

    def _give_up(self, rest_of_slice: pa.Table, next_start: int) -> int:
        """Record the remaining rows as unavailable without asking for them, and return their number."""
        count = len(rest_of_slice) + max(self._total - next_start, 0)
        log.warning(f"The storage keeps failing, so {count:,} more images are not tried.")
        error = RowError("unavailable", "The storage kept failing; run the same command again.", ONCE)
        self._ledger.write(failure_records(self._assignment, rest_of_slice, error))
        for start in range(next_start, self._total, SLICE_ROWS):
            self._ledger.write(failure_records(self._assignment, self._read_slice(start), error))
        return count


class _TiledScoring(Task[Row]):
    activity = Scoring.activity

    def __init__(self, assignment: Assignment, ledger: Ledger) -> None:
        self._assignment = assignment
        self._ledger = ledger

    def attempt(self, cluster: Cluster, batch: Row) -> Flow[int]:
        record = yield from score_tiled(cluster, self._assignment, batch)
        self._ledger.write(records_of([record]))
        return 1

    def fail(self, item: Row, error: RowError) -> int:
        record = RecordDraft(self._assignment, item)
        record.set_failure(error)
        self._ledger.write(records_of([record]))
        return 1


def _sum_over_needs(rows: pa.Table, weights: Sequence[float]) -> Array:
    """Add up, for each row, the weights of what it needs."""
    needs = rows["needs"]
    needed_weights = np.asarray(weights, float)[np.asarray(pc.list_flatten(needs))]
    return np.bincount(np.asarray(pc.list_parent_indices(needs)), needed_weights, minlength=len(rows))


class _SharedReferences:
    """A reference that is costly to prepare, and whose copies span batches, is prepared once by a task of its own."""

    def __init__(self, cluster: Cluster, assignment: Assignment, rows: pa.Table, order: Array) -> None:
        self._cluster = cluster
        self._assignment = assignment
        self._rows = rows
        self._order = order
        is_costly = [metric.info.costly_reference for metric in assignment.metrics] + [False] * len(assignment.computed)
        positions = np.flatnonzero(_sum_over_needs(rows, is_costly)[order])
        # Along `order`: a number for each row's reference, or -1 where it needs none prepared.
        self._reference_at = np.full(len(order), -1)
        self._reference_at[positions] = groups(rows["reference_path"].take(order[positions]))
        self._last_position = np.zeros(len(order), int)
        self._last_position[self._reference_at[positions]] = positions
        self._futures: dict[int, Future[Any]] = {}

    def futures_for(self, span: slice) -> list[Future[Any]]:
        """Return the prepared references of a batch, and let go of those that no later batch needs."""
        found = []
        for reference, position in zip(*np.unique(self._reference_at[span], return_index=True), strict=True):
            continues = reference >= 0 and self._last_position[reference] >= span.stop
            if continues and reference not in self._futures:
                (row,) = self._rows.slice(self._order[span][position], 1).to_pylist()
                file = file_of(row, "reference")
                self._futures[reference] = self._cluster.submit(prepare_reference, self._assignment, file)
            if reference in self._futures:
                found.append(self._futures[reference] if continues else self._futures.pop(reference))
        return found
