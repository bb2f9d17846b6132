"""What every scoring task is given, and what it gives back."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import Reader
from iqa_dask.engine.worker import time_limit
from iqa_dask.errors import ONCE, IqaError, RowError
from iqa_dask.images.colour import lacks_profile
from iqa_dask.images.decode import Rules
from iqa_dask.metrics.base import Metric, Output, Score, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.journal import Journal
from iqa_dask.results.records import FAILED, as_table, journal_column

Row = Mapping[str, Any]
"""A corpus row, with its `key`, the bits of the metrics it `needs`, and any hashes that are `known`."""

_COMPILING_SECONDS = 300


class Receipt(NamedTuple):
    records: pa.Table
    name: str | None  # of the journal's object that has them
    large: Sequence[tuple[int, int]] = ()  # rows left for tiles: their place in the batch, and their needs
    outage: bool = False


@dataclass(frozen=True)
class Assignment:
    """What is the same for all the tasks of a job."""

    reader: Reader
    metrics: tuple[Metric, ...]
    outputs: tuple[tuple[Output, ...], ...]  # of each metric
    rules: Rules
    run: int
    journal: Journal | None
    timeout: float
    tile_above: int

    def chosen(self, needs: int) -> list[Metric]:
        return [metric for bit, metric in enumerate(self.metrics) if needs >> bit & 1]

    def bits(self, metrics: Iterable[Metric]) -> int:
        return sum(1 << self.metrics.index(metric) for metric in metrics)

    def keep(self, records: pa.Table) -> Receipt:
        return Receipt(records, self.journal.append(records) if self.journal else None)

    @contextmanager
    def limited(self) -> Iterator[None]:
        if self.timeout < _COMPILING_SECONDS:
            _compile(self.metrics)
        with time_limit(self.timeout):
            yield


class RecordDraft:
    """One record of the journal, while it is being filled."""

    def __init__(self, assignment: Assignment, row: Row) -> None:
        self._assignment = assignment
        self._depends: set[str] = set()
        self.fields: dict[str, Any] = {"key": row["key"], "run": assignment.run, "checked": time.time_ns() // 10**6}

    def decoded(self, shape: Shape, notes: Iterable[str], depends: Iterable[str]) -> None:
        self.fields |= {"status": "ok", "height": shape[0], "width": shape[1], "notes": "; ".join(notes)}
        self._depends.update(depends)

    def paired(self, notes: Iterable[str], depends: Iterable[str]) -> None:
        self.fields |= {"pair_status": "ok", "pair_notes": "; ".join(f"reference: {note}" for note in notes)}
        self._depends.update(depends)

    def scored(self, metric: Metric, score: Score) -> None:
        if score.has_failed:
            self._depends.add(ONCE)
        if lacks_profile([self.fields.get("notes", "")], [self.fields.get("pair_notes", "")]):
            score = metric.with_lost_profile(score)
        for output in self._assignment.outputs[self._assignment.metrics.index(metric)]:
            self.fields[journal_column(output)] = output.of(score)

    def failed(self, error: RowError, of_pair: bool = False) -> None:
        if of_pair:
            prefix = "" if error.status == "mismatched" else "Reference: "
            self.fields |= {"pair_status": error.status, "pair_reason": prefix + error.reason}
        else:
            self.fields |= {"status": error.status, "reason": error.reason}
        self._depends.update([FAILED, *error.depends.split()])

    @contextmanager
    def catching(self, of_pair: bool = False) -> Iterator[None]:
        """Whatever one image does wrong ends in its record."""
        try:
            yield
        except RowError as error:
            self.failed(error, of_pair)
        except MemoryError:
            self.failed(RowError("too_large", "Scoring ran out of memory; lower --tile-above.", ONCE))
        except (ArithmeticError, LookupError, ValueError, TypeError) as error:
            if isinstance(error, IqaError):
                raise
            self.failed(RowError("crashed", f"Scoring failed with {error!r}; please report it.", ONCE))

    def finished(self) -> dict[str, Any]:
        return self.fields | {"depends": " ".join(sorted(self._depends))}


def table_of(records: Iterable[RecordDraft]) -> pa.Table:
    return as_table([record.finished() for record in records])


def undefined(error: UndefinedError) -> Score:
    return Score(np.nan, str(error))


@lru_cache(maxsize=4)
def _compile(metrics: tuple[Metric, ...]) -> None:
    """So that a short time limit is not spent on a first compilation."""
    from iqa_dask.images.readers.jpeg_scans import compile_walkers

    compile_walkers()
    noise = np.random.default_rng(0).integers(256, size=(176, 176, 3), dtype=np.uint8)
    for pixels in (noise, noise.astype(np.float32)):
        for metric in metrics:
            with suppress(UndefinedError):
                metric.score(Picture(pixels), Picture(pixels[::-1]))
