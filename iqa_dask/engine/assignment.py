"""What every scoring task is given, and what it gives back."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import Reader
from iqa_dask.engine.worker import blame_item, time_limit
from iqa_dask.errors import ONCE, RowError
from iqa_dask.images.colour import lacks_profile
from iqa_dask.images.decode import Rules
from iqa_dask.metrics.base import Metric, Output, Score, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.columns import Computed
from iqa_dask.results.journal import Journal
from iqa_dask.results.records import FAILED, FIELDS_DIGEST, SCHEMA, as_table, journal_title

Row = Mapping[str, Any]
"""A corpus's row, with its `key`, what it `needs`, and any `known_sha256`, `known_reference_sha256` and `fields`."""
Needs = Sequence[int]
"""Indexes into a job's metrics followed by its computed columns."""


class BatchResult(NamedTuple):
    records: pa.Table
    journal_object: str | None  # the name under which the task has stored them
    left_for_tiles: Sequence[tuple[int, Needs]] = ()  # each large image's index in the batch, and what it still needs
    met_outage: bool = False  # the storage failed, and nothing could be read
    seconds: float = 0.0  # that it took, with the waiting for the storage


@dataclass(frozen=True)
class Assignment:
    """What is the same for all the scoring tasks of a job."""

    reader: Reader
    metrics: tuple[Metric, ...]
    outputs: tuple[tuple[Output, ...], ...]  # of each metric, from the driver, since their keys hash the models
    computed: tuple[Computed, ...]
    rules: Rules
    run: int
    journal: Journal | None
    tile_above: int

    @property
    def everything(self) -> Needs:
        return list(range(len(self.metrics) + len(self.computed)))

    @property
    def rows_per_call(self) -> int:
        return max((metric.info.batch or 1 for metric in self.metrics), default=1)

    def metrics_in(self, needs: Needs) -> list[Metric]:
        return [self.metrics[index] for index in needs if index < len(self.metrics)]

    def computed_in(self, needs: Needs) -> list[Computed]:
        return [self.computed[index - len(self.metrics)] for index in needs if index >= len(self.metrics)]

    def needs_of(self, wanted: Iterable[Metric | Computed]) -> Needs:
        in_order = [*self.metrics, *self.computed]
        return [in_order.index(one) for one in wanted]

    def outputs_of(self, metric: Metric) -> tuple[Output, ...]:
        return self.outputs[self.metrics.index(metric)]

    def store(self, records: pa.Table) -> BatchResult:
        """Write records to the journal, if the job has one."""
        return BatchResult(records, self.journal.append(records) if self.journal else None)

    def time_limit(self) -> AbstractContextManager[None]:
        """Limit the work on one image or tile."""
        return time_limit(warm_up=partial(_load_kernels, self.metrics))


class RecordDraft:
    """One record of the journal, while it is being filled."""

    def __init__(self, assignment: Assignment, row: Row) -> None:
        self._assignment = assignment
        self._conditions: set[str] = set()
        self.fields: dict[str, Any] = {"key": row["key"], "run": assignment.run, "checked": time.time_ns() // 10**6}
        if digest := row.get("fields_digest"):
            self.fields[FIELDS_DIGEST] = digest

    def set_decoded(self, shape: Shape, notes: Iterable[str], conditions: Iterable[str]) -> None:
        self.fields |= {"status": "ok", "height": shape[0], "width": shape[1], "notes": "; ".join(notes)}
        self._conditions.update(conditions)

    def set_paired(self, notes: Iterable[str], conditions: Iterable[str]) -> None:
        self.fields |= {"pair_status": "ok", "pair_notes": "; ".join(f"reference: {note}" for note in notes)}
        self._conditions.update(conditions)

    def set_score(self, metric: Metric, score: Score) -> None:
        if score.has_failed:
            self._conditions.add(ONCE)
        if lacks_profile([self.fields.get("notes", "")], [self.fields.get("pair_notes", "")]):
            score = metric.with_lost_profile(score)
        for output in self._assignment.outputs_of(metric):
            self.fields[journal_title(output)] = output.of(score)

    def set_computed(self, column: Computed, value: Any) -> None:
        self.fields[column.journal_title] = value

    def set_failure(self, error: RowError, of_pair: bool = False) -> None:
        if of_pair:
            prefix = "" if error.status == "mismatched" else "Reference: "
            self.fields |= {"pair_status": error.status, "pair_reason": prefix + error.reason}
        else:
            self.fields |= {"status": error.status, "reason": error.reason}
        self._conditions.update([FAILED, *error.depends.split()])

    @contextmanager
    def catching(self, of_pair: bool = False) -> Iterator[None]:
        """Record whatever the image, or with `of_pair` its reference, does wrong inside the block."""
        try:
            with blame_item():
                yield
        except RowError as error:
            self.set_failure(error, of_pair)

    def finish(self) -> dict[str, Any]:
        return self.fields | {"depends": " ".join(sorted(self._conditions))}


def records_of(drafts: Iterable[RecordDraft]) -> pa.Table:
    return as_table([draft.finish() for draft in drafts])


def failure_records(assignment: Assignment, rows: pa.Table, error: RowError) -> pa.Table:
    """Make the same record of failure for each of these rows."""
    draft = RecordDraft(assignment, {"key": None})
    draft.set_failure(error)
    repeated = records_of([draft]).take(np.zeros(len(rows), int))
    return repeated.set_column(0, SCHEMA.field("key"), rows["key"])


def undefined_score(error: UndefinedError) -> Score:
    return Score(np.nan, str(error))


@lru_cache(maxsize=4)
def _load_kernels(metrics: tuple[Metric, ...]) -> None:
    """Score some noise, which loads or compiles every kernel that these metrics use."""
    from iqa_dask.images.readers.jpeg_scans import compile_walkers

    compile_walkers()
    noise = np.random.default_rng(0).integers(256, size=(176, 176, 3), dtype=np.uint8)
    for pixels in (noise, noise.astype(np.float32)):
        for metric in metrics:
            with suppress(UndefinedError):
                metric.score(Picture(pixels), Picture(pixels[::-1]))
