"""On a worker: indexing a part of a shard. Where that means reading its images, they are scored on the way."""

import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, File, Read, Reader
from iqa_dask.corpus.globs import selector
from iqa_dask.corpus.sources.shards.index import Part, files_of, index_of, is_streamed, parts_of, samples_in
from iqa_dask.corpus.sources.shards.members import Remarks, Sample, Shard, Wanted
from iqa_dask.engine.assignment import Assignment, BatchResult
from iqa_dask.engine.batch_task import score_batch
from iqa_dask.engine.batches import MAX_BYTES
from iqa_dask.engine.fetcher import storage_row_error
from iqa_dask.options.shared import Selection
from iqa_dask.results.keys import RowKeys
from iqa_dask.storage.base import DeniedError, MissingError, OutageError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT

_FIRST_BATCH_ROWS = 32
_BATCH_SECONDS = 10.0


class Indexed(NamedTuple):
    index: pa.Table
    results: list[BatchResult]


def index_part(
    folder: Location, part: Part, wanted: Wanted, selection: Selection, assignment: Assignment | None
) -> Indexed:
    """Index a part of a shard. With an assignment, score every sample that is read on the way.

    The job finds the others undone, and reads them by the index.
    """
    scorer = None
    if assignment and is_streamed(folder, part.shard):
        scorer = _StreamScorer(assignment, part.shard, wanted, selection)
    remarks = Remarks()
    with _blaming_the_shard():
        found = samples_in(folder, part, wanted, remarks, scorer.add if scorer else None)
        if scorer:
            scorer.flush()
    return Indexed(index_of(part.shard, found, remarks), scorer.results if scorer else [])


def find_parts(folder: Location, shard: Shard) -> list[Part]:
    with _blaming_the_shard():
        return parts_of(folder, shard)


@contextmanager
def _blaming_the_shard() -> Iterator[None]:
    """Let the storage's failure cost this shard alone, so that the others are still indexed."""
    try:
        yield
    except (MissingError, DeniedError, OutageError) as error:
        raise storage_row_error(error) from None


@dataclass(frozen=True)
class _MemoryReader(Reader):
    contents: dict[File, bytes]

    def identity(self, file: File) -> Hashable:
        return file

    def session(self, files: Sequence[File]) -> Read:
        return self.contents.__getitem__


class _StreamScorer:
    """Batches grow until each takes some seconds."""

    def __init__(self, assignment: Assignment, shard: Shard, wanted: Wanted, selection: Selection) -> None:
        self._assignment, self._shard, self._is_selected = assignment, shard, selector(selection)
        self._sides = SIDES if wanted.is_paired else SIDES[:1]
        self._keys = RowKeys(assignment.reader, wanted.is_paired)
        self._waiting: list[Sample] = []
        self._bytes, self._max_rows = 0, _FIRST_BATCH_ROWS
        self.results: list[BatchResult] = []

    def add(self, sample: Sample) -> None:
        sizes = [len(sample.contents.get(side, b"")) for side in self._sides]
        is_whole = all(0 < size <= self._assignment.rules.max_bytes for size in sizes)
        if is_whole and self._is_selected(f"{self._shard.name}::{sample.image.name}"):
            self._waiting.append(sample)
            self._bytes += sum(sizes)
        is_enough = len(self._waiting) >= self._max_rows and not len(self._waiting) % self._assignment.rows_per_call
        if is_enough or self._bytes >= MAX_BYTES:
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
        self.results.append(score_batch(replace(self._assignment, reader=_MemoryReader(contents)), self._rows()))
        self._max_rows = int(len(self._waiting) * _BATCH_SECONDS / (time.monotonic() - started)) + 1
        self._waiting, self._bytes = [], 0

    def _rows(self) -> pa.Table:
        """Make the waiting samples' rows, as the driver would from the index, with nothing known of them."""
        count, columns = len(self._waiting), dict[str, Any]()
        for side in SIDES:
            files = files_of(self._shard, [getattr(sample, side) for sample in self._waiting], side)
            columns |= {side: files["name"]} | {
                f"{side}_{name}": files[name] for name in ("path", "size", "stamp", "at")
            }
        columns |= dict.fromkeys(("pair_status", "known_sha256", "known_reference_sha256"), pa.nulls(count, TEXT))
        rows = pa.table(columns | {"needs": [self._assignment.everything] * count})
        return rows.append_column("key", self._keys.of(rows))
