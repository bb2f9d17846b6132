"""On a worker: indexing a part of a shard. Where that means reading its images, they are scored on the way."""

import time
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, File, Read, Reader, Selection
from iqa_dask.corpus.globs import selector
from iqa_dask.corpus.shards.index import Part, files_of, index_of, is_streamed, samples_in
from iqa_dask.corpus.shards.members import Sample, Shard, Wanted
from iqa_dask.engine.assignment import Assignment, Receipt
from iqa_dask.engine.batch_task import score_batch
from iqa_dask.engine.batches import MOST_BYTES
from iqa_dask.results.keys import RowKeys
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT

_FIRST_BATCH, _BATCH_SECONDS = 32, 10.0


class Indexed(NamedTuple):
    index: pa.Table
    receipts: list[Receipt]


def index_part(
    folder: Location, part: Part, wanted: Wanted, selection: Selection, assignment: Assignment | None
) -> Indexed:
    """With an assignment, every sample that can be is scored.

    The job finds the others undone, and reads them by the index.
    """
    scorer = (
        _Scorer(assignment, part.shard, wanted, selection) if assignment and is_streamed(folder, part.shard) else None
    )
    found, skipped = [], Counter[str]()
    for sample in samples_in(folder, part, wanted, scorer is not None, skipped):
        if scorer:
            scorer.add(sample)
        found.append(sample._replace(contents={}))
    if scorer:
        scorer.flush()
    return Indexed(index_of(part.shard, found, skipped), scorer.receipts if scorer else [])


@dataclass(frozen=True)
class _Held(Reader):
    contents: dict[File, bytes]

    def identity(self, file: File) -> Hashable:
        return file

    def session(self, files: Sequence[File]) -> Read:
        return self.contents.__getitem__


class _Scorer:
    """Batches grow until each takes some seconds."""

    def __init__(self, assignment: Assignment, shard: Shard, wanted: Wanted, selection: Selection) -> None:
        self._assignment, self._shard, self._is_selected = assignment, shard, selector(selection)
        self._sides = SIDES if "reference" in wanted.sides else SIDES[:1]
        self._keys = RowKeys(assignment.reader, "reference" in wanted.sides)
        self._waiting: list[Sample] = []
        self._bytes, self._most_rows = 0, _FIRST_BATCH
        self.receipts: list[Receipt] = []

    def add(self, sample: Sample) -> None:
        sizes = [len(sample.contents.get(side, b"")) for side in self._sides]
        is_whole = all(0 < size <= self._assignment.rules.max_bytes for size in sizes)
        if is_whole and self._is_selected(f"{self._shard.name}::{sample.image.name}"):
            self._waiting.append(sample)
            self._bytes += sum(sizes)
        if len(self._waiting) >= self._most_rows or self._bytes >= MOST_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        started = time.monotonic()
        contents = {
            getattr(sample, side).file(self._shard, side): sample.contents[side]
            for sample in self._waiting
            for side in self._sides
        }
        self.receipts.append(score_batch(replace(self._assignment, reader=_Held(contents)), self._rows()))
        self._most_rows = int(len(self._waiting) * _BATCH_SECONDS / (time.monotonic() - started)) + 1
        self._waiting, self._bytes = [], 0

    def _rows(self) -> pa.Table:
        """As the driver would make them from the index, and with nothing known."""
        count, columns = len(self._waiting), dict[str, Any]()
        for side in SIDES:
            files = files_of(self._shard, [getattr(sample, side) for sample in self._waiting], side)
            columns |= {side: files["name"]} | {
                f"{side}_{name}": files[name] for name in ("path", "size", "stamp", "at")
            }
        columns |= dict.fromkeys(("pair_status", "known", "known_reference"), pa.nulls(count, TEXT))
        rows = pa.table(columns | {"needs": [self._assignment.bits(self._assignment.metrics)] * count})
        return rows.append_column("key", self._keys.of(rows))
