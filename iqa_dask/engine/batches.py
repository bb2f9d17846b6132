"""Cutting rows into batches of a few seconds."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import SIDES, Reader
from iqa_dask.tables import groups, numbers, valid

MIN_SECONDS = 0.2
MAX_SECONDS = 4.0
MAX_BYTES = 1 << 26
_CHUNK_SECONDS = 30.0  # rows that share a chunk stay together up to this long
_ROW_SECONDS = 0.001
_DECODING_COST = 8  # nanoseconds a pixel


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

    def cut(self, threads: Callable[[], int], max_rows: int) -> Iterator[slice]:
        """Yield each batch, as a span of `order`."""
        start = 0
        while start < len(self.order):
            # A third of each thread's share of what is left, so that batches shrink towards the end.
            target = float(np.clip((self.seconds - self._seconds[start]) / (3 * threads()), MIN_SECONDS, MAX_SECONDS))
            by_time = np.searchsorted(self._seconds, self._seconds[start] + target)
            by_bytes = np.searchsorted(self._bytes, self._bytes[start] + MAX_BYTES, "right") - 1
            stop = int(max(min(by_time, by_bytes, len(self.order)), start + 1))
            # The batch runs on to the end of its last unit, if that is near.
            end = int(np.searchsorted(self._units, self._units[stop - 1], "right"))
            if self._seconds[end] - self._seconds[stop] <= (_CHUNK_SECONDS if self._chunked else target):
                stop = end
            stop = min(stop, start + max_rows)
            yield slice(start, stop)
            start = stop


def _by_reference(rows: pa.Table, seconds: Array) -> Array:
    """Rank the references, starting from the one with the slowest row. A row without one is a unit of its own."""
    units = np.where(valid(rows["reference_path"]), groups(rows["reference_path"]), len(rows) + np.arange(len(rows)))
    slowest = np.zeros(2 * len(rows))
    np.maximum.at(slowest, units, seconds)
    return np.asarray(np.argsort(np.argsort(-slowest, kind="stable"))[units])
