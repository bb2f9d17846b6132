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
from iqa_dask.engine.batch_task import prepare_reference, rescore, score_batch
from iqa_dask.engine.batches import Batches
from iqa_dask.engine.cluster import Cluster, Flow
from iqa_dask.engine.tiles import score_tiled
from iqa_dask.engine.work import Receipt, Record, Row, Work, table_of
from iqa_dask.errors import RowError
from iqa_dask.metrics.base import Metric
from iqa_dask.results.records import SCHEMA
from iqa_dask.tables import groups, numbers

_OUTAGE_SECONDS = 10.0  # of batches that could read nothing, before the rest is given up
_RESCORED_AT_ONCE = 20_000
log = logging.getLogger(__name__)


class Scoring:
    """`rows` are those of `work.Row`."""

    def __init__(self, work: Work, rows: pa.Table) -> None:
        self._work, self._rows = work, rows.combine_chunks()  # or each `take` would join all the chunks again
        self._needs = numbers(rows["needs"]).copy()
        self._batches = Batches(rows, work.reader, self._costs())
        self._large: list[int] = []
        self._suspects: list[tuple[int, bool]] = []
        self._outage_since: float | None = None
        self.records: list[pa.Table] = []  # filled only where there is no journal

    @property
    def seconds(self) -> float:
        return self._batches.seconds

    def run(self, cluster: Cluster, advance: Callable[[int], None]) -> None:
        """`advance` is told how many rows have just been finished."""
        self._cluster, self._advance = cluster, advance
        reader = self._work.reader
        if isinstance(reader, PixelReader) and math.prod(reader.shape("image")) > self._work.tile_above:
            self._large = np.flatnonzero(self._needs).tolist()
        else:
            cluster.drive(self._batch_flows())
        while self._large or self._suspects:
            large, self._large = self._large, []
            cluster.drive(map(self._tiled, large), lambda threads: max(threads // 2, 1))
            suspects, self._suspects = self._suspects, []
            cluster.drive((self._alone(*suspect) for suspect in suspects), lambda threads: 1)

    def rescore(self, cluster: Cluster, metric: Metric, stored: pa.Table) -> None:
        starts = range(0, len(stored), _RESCORED_AT_ONCE)
        pieces = (stored.take(np.arange(start, min(start + _RESCORED_AT_ONCE, len(stored)))) for start in starts)
        cluster.each(rescore, ((self._work, metric, piece) for piece in pieces), self._kept)

    def _costs(self) -> Array:
        costs = (metric.info.cost * (self._needs >> bit & 1) for bit, metric in enumerate(self._work.metrics))
        return np.asarray(sum(costs))

    def _batch_flows(self) -> Iterator[Flow]:
        order = self._batches.order
        shared = _SharedReferences(self._cluster, self._work, self._rows, order)
        for stretch in self._batches.cut(lambda: self._cluster.threads, self._cluster.options.batch_size):
            if self._outage_since and time.monotonic() > self._outage_since + _OUTAGE_SECONDS:
                return self._give_up(order[stretch.start :])
            yield self._batch(order[stretch], shared.nodes(stretch))
        return None

    def _batch(self, chosen: Array, shared: list[Future[Any]]) -> Flow:
        try:
            yield from self._attempt(chosen, shared)
        except KilledWorker:
            if len(chosen) > 1:
                log.info(f"A worker died; the {len(chosen):,} images of a batch on it are tried again one by one.")
                return [self._batch(one, []) for one in chosen[:, None]]
            self._suspects.append((int(chosen[0]), False))
        return None

    def _attempt(self, chosen: Array, shared: list[Future[Any]]) -> Flow:
        arguments = self._work, self._rows.take(chosen), *shared
        receipt: Receipt = yield self._cluster.submit(
            score_batch, *arguments, on=self._cluster.in_turn() if shared else ()
        )
        self._outage_since = (self._outage_since or time.monotonic()) if receipt.outage else None
        for place, needs in receipt.large:
            self._large.append(int(chosen[place]))
            self._needs[chosen[place]] = needs
        self._kept(receipt.records)
        self._advance(len(chosen) - len(receipt.large))

    def _tiled(self, index: int) -> Flow:
        try:
            self._keep((yield from score_tiled(self._cluster, self._work, self._row(index))))
        except KilledWorker:
            self._suspects.append((index, True))

    def _alone(self, index: int, tiled: bool) -> Flow:
        """Nothing else of this job is running, so a death now is this image's doing."""
        started = time.monotonic()
        try:
            if tiled:
                self._keep((yield from score_tiled(self._cluster, self._work, self._row(index))))
            else:
                yield from self._attempt(np.array([index]), [])
        except KilledWorker:
            record, limit = Record(self._work, self._row(index)), self._work.timeout
            if time.monotonic() - started > limit:
                reason = f"Scoring it ran past {limit:g} s or ended its worker; raise --timeout, or use --retry-failed."
                record.failed(RowError("crashed", reason, self._cluster.options.condition))
            else:
                reason = "Scoring it ended its worker, also when run alone; check the memory, then use --retry-failed."
                record.failed(RowError("crashed", reason))
            self._keep(record)

    def _give_up(self, rest: Array) -> None:
        log.warning(f"The storage keeps failing, so {len(rest):,} more images are not tried.")
        record = Record(self._work, {"key": None})
        record.failed(RowError("unavailable", "The storage kept failing; run the same command again.", "once"))
        records = table_of([record]).take(np.zeros(len(rest), int))
        self._kept(self._work.keep(records.set_column(0, SCHEMA.field("key"), self._rows["key"].take(rest))))
        self._advance(len(rest))

    def _row(self, index: int) -> Row:
        return dict(self._rows.slice(index, 1).to_pylist()[0], needs=int(self._needs[index]))

    def _keep(self, record: Record) -> None:
        self._kept(self._work.keep(table_of([record])))
        self._advance(1)

    def _kept(self, records: pa.Table | None) -> None:
        if records is not None:
            self.records.append(records)


class _SharedReferences:
    """A reference that is costly to prepare, and whose copies span batches, is prepared once by a task of its own."""

    def __init__(self, cluster: Cluster, work: Work, rows: pa.Table, order: Array) -> None:
        self._cluster, self._work, self._rows, self._order = cluster, work, rows, order
        costly = work.bits(metric for metric in work.metrics if metric.info.costly_reference)
        wanted = np.flatnonzero(numbers(rows["needs"])[order] & costly)
        self._group = np.full(len(order), -1)
        self._group[wanted] = groups(rows["reference_path"].take(order[wanted]))
        self._last = np.zeros(len(order), int)
        self._last[self._group[wanted]] = wanted
        self._nodes: dict[int, Future[Any]] = {}

    def nodes(self, stretch: slice) -> list[Future[Any]]:
        found = []
        for group, place in zip(*np.unique(self._group[stretch], return_index=True), strict=True):
            continues = group >= 0 and self._last[group] >= stretch.stop
            if continues and group not in self._nodes:
                row = self._rows.slice(self._order[stretch][place], 1).to_pylist()[0]
                self._nodes[group] = self._cluster.submit(prepare_reference, self._work, file_of(row, "reference"))
            if group in self._nodes:
                found.append(self._nodes[group] if continues else self._nodes.pop(group))
        return found
