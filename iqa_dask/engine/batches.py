"""Cutting rows into batches of a few seconds."""

from collections import deque
from collections.abc import Callable, Iterator
from statistics import median_low

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import SIDES, Reader
from iqa_dask.tables import groups, numbers, valid

MIN_SECONDS = 0.2
MAX_SECONDS = 4.0
MAX_BYTES = 1 << 26
# The driver and the scheduler can take about 180 tasks a second, so batches grow with the cluster.
_TASKS_A_SECOND = 40
_TASKS_A_SECOND_AT_THE_END = 45
_RATIOS_KEPT = 6
_GROWTH = 64  # of a batch, over the largest that has been measured
_CHUNK_SECONDS = 30.0  # rows that share a chunk stay together up to this long
_ROW_SECONDS = 0.001
_DECODING_COST = 8  # nanoseconds a pixel


class Pace:
    """How much longer batches really take than was guessed, as with a slow metric or distant storage."""

    def __init__(self, is_guess_good: bool) -> None:
        self._ratios: deque[float] = deque(maxlen=_RATIOS_KEPT)
        # In guessed seconds. Nothing is known of a user's metric, so it starts with single images.
        self.most_to_risk = MIN_SECONDS if is_guess_good else 0.0

    @property
    def slowness(self) -> float:
        """Return the median of the last ratios, since a worker's first batch also loads its kernels."""
        return median_low(self._ratios) if self._ratios else 1.0

    def observe(self, guessed: float, measured: float) -> None:
        if guessed and measured:
            self._ratios.append(measured / guessed)
            self.most_to_risk = max(self.most_to_risk, _GROWTH * guessed)


class Batches:
    """Rows that share a reference or a chunk stay together. The largest files go first, and batches shrink
    towards the end, so that no worker is left working alone."""

    def __init__(self, rows: pa.Table, reader: Reader, cost: Array | float, rows_after: int = 0) -> None:
        """Order the rows, and estimate their times.

        `cost` is in nanoseconds a pixel. `rows_after` are in later slices of the job, and are taken to be alike.
        """
        seconds = _ROW_SECONDS + reader.pixels(rows) * (_DECODING_COST + cost) * 1e-9
        self._seconds_after = rows_after * float(seconds.mean()) if rows_after else 0.0
        chunks = reader.units(rows)
        self._chunked = chunks is not None
        units = _by_reference(rows, seconds) if chunks is None else chunks
        self.order = np.argsort(units, kind="stable")
        self._units = units[self.order]
        self._seconds = np.append(0, seconds[self.order].cumsum())
        own_reference = np.diff(self._units, prepend=-1) != 0
        image, reference = (numbers(rows[f"{side}_size"], 0)[self.order] for side in SIDES)
        self._bytes = np.append(0, (image + reference * own_reference).cumsum())

    @property
    def seconds(self) -> float:
        """Estimate the seconds of work that are left, to the end of the job."""
        return float(self._seconds[-1]) + self._seconds_after

    def seconds_of(self, span: slice) -> float:
        return float(self._seconds[span.stop] - self._seconds[span.start])

    def cut(
        self, threads: Callable[[], int], max_rows: int, pace: Pace | None = None, multiple: int = 1
    ) -> Iterator[slice]:
        """Yield each batch, as a span of `order`, of a `multiple` of rows where that can be.

        With a `pace`, guessed seconds are corrected by measured ones.
        """
        start = 0
        while start < len(self.order):
            longest = max(MAX_SECONDS, threads() / _TASKS_A_SECOND)
            shortest = max(MIN_SECONDS, threads() / _TASKS_A_SECOND_AT_THE_END)
            slowness = pace.slowness if pace else 1.0
            # A third of each thread's share of what is left, so that batches shrink towards the end.
            share = slowness * (self.seconds - self._seconds[start]) / (3 * threads())
            target = float(np.clip(share, shortest, longest)) / slowness
            target = min(target, pace.most_to_risk) if pace else target
            by_time = np.searchsorted(self._seconds, self._seconds[start] + target)
            most_bytes = MAX_BYTES * longest / MAX_SECONDS
            by_bytes = np.searchsorted(self._bytes, self._bytes[start] + most_bytes, "right") - 1
            stop = int(max(min(by_time, by_bytes, len(self.order)), start + 1))
            # The batch runs on to the end of its last unit, if that is near.
            end = int(np.searchsorted(self._units, self._units[stop - 1], "right"))
            is_chunk_safe = self._chunked and (pace is None or pace.most_to_risk > 0)
            if self._seconds[end] - self._seconds[stop] <= (_CHUNK_SECONDS / slowness if is_chunk_safe else target):
                stop = end
            stop = min(stop + (start - stop) % multiple, start + max_rows, len(self.order))
            yield slice(start, stop)
            start = stop


def _by_reference(rows: pa.Table, seconds: Array) -> Array:
    """Rank the references, starting from the one with the slowest row. A row without one is a unit of its own."""
    units = np.where(valid(rows["reference_path"]), groups(rows["reference_path"]), len(rows) + np.arange(len(rows)))
    slowest = np.zeros(2 * len(rows))
    np.maximum.at(slowest, units, seconds)
    return np.asarray(np.argsort(np.argsort(-slowest, kind="stable"))[units])
