"""On the driver: batches first, then large images as tiles, then the suspects of a crash, one at a time."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from distributed import Future, KilledWorker

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import file_of
from iqa_dask.corpus.pixel_store import PixelReader
from iqa_dask.engine.assignment import Assignment, Receipt, RecordDraft, Row, table_of
from iqa_dask.engine.batch_task import prepare_reference, score_batch
from iqa_dask.engine.batches import Batches
from iqa_dask.engine.cluster import Cluster, Flow
from iqa_dask.engine.failing import FailureWatch
from iqa_dask.engine.tiles import score_tiled
from iqa_dask.errors import ONCE, RowError
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.records import SCHEMA, with_key
from iqa_dask.storage.database import SLICE, Table
from iqa_dask.tables import groups, numbers

_OUTAGE_SECONDS = 10.0  # of batches that could read nothing, before the rest is given up
_MOST_SET_ASIDE = 5_000  # large images, before the batches pause for them
log = logging.getLogger(__name__)


class Scoring:
    """`pending` has a `Row` for each row to be read, with its key in halves. It is taken a slice at a time."""

    def __init__(self, assignment: Assignment, pending: Table, ledger: Ledger, watch: FailureWatch) -> None:
        self._assignment, self._pending, self._ledger = assignment, pending, ledger
        self._total, self._watch = len(pending), watch
        self._large: list[Row] = []
        self._suspects: list[tuple[Row, bool]] = []  # and whether it was being tiled
        self._outage_since: float | None = None

    @property
    def seconds(self) -> float:
        return self._batches(self._slice(0), 0).seconds

    def run(self, cluster: Cluster, advance: Callable[[int], None], should_stop: Callable[[], bool]) -> None:
        """`advance` is told how many rows have just been finished. Once `should_stop`, no new batch is begun."""
        self._cluster, self._advance = cluster, advance
        flows, is_exhausted = self._batch_flows(), False

        def until_a_pause() -> Iterator[Flow]:
            nonlocal is_exhausted
            while len(self._large) < _MOST_SET_ASIDE:
                if should_stop() or (flow := next(flows, None)) is None:
                    is_exhausted = True
                    return
                yield flow

        while not is_exhausted:
            cluster.drive(until_a_pause())
            while self._large or self._suspects:
                large, self._large = self._large, []
                cluster.drive(map(self._tiled, large), lambda threads: max(threads // 2, 1))
                suspects, self._suspects = self._suspects, []
                cluster.drive((self._alone(*suspect) for suspect in suspects), lambda threads: 1)

    def _slice(self, start: int) -> pa.Table:
        return with_key(self._pending.slice(start, start + SLICE)).combine_chunks()  # or each `take` would join them

    def _batches(self, rows: pa.Table, start: int) -> Batches:
        needs = numbers(rows["needs"])
        costs = sum(metric.info.cost * (needs >> bit & 1) for bit, metric in enumerate(self._assignment.metrics))
        return Batches(rows, self._assignment.reader, np.asarray(costs), self._total - start - len(rows))

    def _batch_flows(self) -> Iterator[Flow]:
        reader, cluster = self._assignment.reader, self._cluster
        is_all_tiled = (
            isinstance(reader, PixelReader) and math.prod(reader.shape("image")) > self._assignment.tile_above
        )
        for start in range(0, self._total, SLICE):
            rows = self._slice(start)
            if is_all_tiled:  # and so never read whole, not even to be verified
                yield from (self._set_aside(row) for row in rows.to_pylist() if row["needs"])
                continue
            batches = self._batches(rows, start)
            shared = _SharedReferences(cluster, self._assignment, rows, batches.order)
            for stretch in batches.cut(lambda: cluster.threads, cluster.options.batch_size):
                if self._outage_since and time.monotonic() > self._outage_since + _OUTAGE_SECONDS:
                    self._give_up(rows.take(batches.order[stretch.start :]), start + SLICE)
                    return
                yield self._batch(rows.take(batches.order[stretch]), shared.nodes(stretch))

    def _set_aside(self, row: Row) -> Flow:
        self._large.append(row)
        yield from ()

    def _batch(self, rows: pa.Table, shared: list[Future[Any]]) -> Flow:
        try:
            yield from self._attempt(rows, shared)
        except KilledWorker:
            if len(rows) > 1:
                log.info(f"A worker died; the {len(rows):,} images of a batch on it are tried again one by one.")
                return [self._batch(rows.take([place]), []) for place in range(len(rows))]
            self._suspects.append((rows.to_pylist()[0], False))
        return None

    def _attempt(self, rows: pa.Table, shared: list[Future[Any]]) -> Flow:
        worker = self._cluster.in_turn() if shared else ()
        receipt: Receipt = yield self._cluster.submit(score_batch, self._assignment, rows, *shared, on=worker)
        self._outage_since = (self._outage_since or time.monotonic()) if receipt.outage else None
        for place, needs in receipt.large:
            self._large.append(rows.slice(place, 1).to_pylist()[0] | {"needs": needs})
        self._ledger.add(receipt.records, receipt.name)
        self._watch.see(receipt.records)
        self._advance(len(rows) - len(receipt.large))

    def _tiled(self, row: Row) -> Flow:
        try:
            self._keep((yield from score_tiled(self._cluster, self._assignment, row)))
        except KilledWorker:
            self._suspects.append((row, True))

    def _alone(self, row: Row, tiled: bool) -> Flow:
        """Nothing else of this job is running, so a death now is this image's doing."""
        started = time.monotonic()
        try:
            if tiled:
                self._keep((yield from score_tiled(self._cluster, self._assignment, row)))
            else:
                yield from self._attempt(pa.Table.from_pylist([row]), [])
        except KilledWorker:
            record, limit = RecordDraft(self._assignment, row), self._assignment.timeout
            if time.monotonic() - started > limit:
                reason = f"Scoring it ran past {limit:g} s or ended its worker; raise --timeout, or use --retry-failed."
                record.failed(RowError("crashed", reason, self._cluster.options.condition))
            else:
                reason = "Scoring it ended its worker, also when run alone; check the memory, then use --retry-failed."
                record.failed(RowError("crashed", reason))
            self._keep(record)

    def _give_up(self, rest_of_slice: pa.Table, next_start: int) -> None:
        count = len(rest_of_slice) + max(self._total - next_start, 0)
        log.warning(f"The storage keeps failing, so {count:,} more images are not tried.")
        error = RowError("unavailable", "The storage kept failing; run the same command again.", ONCE)
        self._ledger.write(failures(self._assignment, rest_of_slice, error))
        for start in range(next_start, self._total, SLICE):
            self._ledger.write(failures(self._assignment, self._slice(start), error))
        self._advance(count)

    def _keep(self, record: RecordDraft) -> None:
        self._ledger.write(table_of([record]))
        self._advance(1)


def failures(assignment: Assignment, rows: pa.Table, error: RowError) -> pa.Table:
    """The same record for each of the rows, which are not read."""
    record = RecordDraft(assignment, {"key": None})
    record.failed(error)
    return table_of([record]).take(np.zeros(len(rows), int)).set_column(0, SCHEMA.field("key"), rows["key"])


class _SharedReferences:
    """A reference that is costly to prepare, and whose copies span batches, is prepared once by a task of its own."""

    def __init__(self, cluster: Cluster, assignment: Assignment, rows: pa.Table, order: Array) -> None:
        self._cluster, self._assignment, self._rows, self._order = cluster, assignment, rows, order
        costly = assignment.bits(metric for metric in assignment.metrics if metric.info.costly_reference)
        places = np.flatnonzero(numbers(rows["needs"])[order] & costly)
        self._reference_at = np.full(len(order), -1)
        self._reference_at[places] = groups(rows["reference_path"].take(order[places]))
        self._last_place = np.zeros(len(order), int)
        self._last_place[self._reference_at[places]] = places
        self._nodes: dict[int, Future[Any]] = {}

    def nodes(self, stretch: slice) -> list[Future[Any]]:
        found = []
        for reference, place in zip(*np.unique(self._reference_at[stretch], return_index=True), strict=True):
            continues = reference >= 0 and self._last_place[reference] >= stretch.stop
            if continues and reference not in self._nodes:
                row = self._rows.slice(self._order[stretch][place], 1).to_pylist()[0]
                file = file_of(row, "reference")
                self._nodes[reference] = self._cluster.submit(prepare_reference, self._assignment, file)
            if reference in self._nodes:
                found.append(self._nodes[reference] if continues else self._nodes.pop(reference))
        return found
