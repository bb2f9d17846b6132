"""Cutting a data set into shards of even size, and having the workers write those that are not there yet."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any

from iqa_dask.corpus.corpus import Reader
from iqa_dask.corpus.sources.shards.members import is_member
from iqa_dask.datasets import shard_task
from iqa_dask.datasets.contents import Contents
from iqa_dask.datasets.folder import DatasetFolder, shard_name
from iqa_dask.datasets.formats import Layout, common_schema
from iqa_dask.engine.calls import Call
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError, UnfinishedError

_USUAL_ROWS, _USUAL_BYTES = 10_000, 250_000_000  # of a shard, whichever comes first
_ROWS_PER_TASK = 100_000
_SOURCES_SURVEYED, _ROWS_SURVEYED = 4, 100


def even_shards(count: int, total_bytes: int, rows_per_shard: int | None) -> list[range]:
    """Cut rows into the fewest shards that the limit allows, which differ by at most one row."""
    if rows_per_shard:
        shards = math.ceil(count / rows_per_shard)
    else:
        shards = min(max(math.ceil(count / _USUAL_ROWS), math.ceil(total_bytes / _USUAL_BYTES)), count)
    return [range(*ends) for ends in pairwise(count * number // max(shards, 1) for number in range(shards + 1))]


class Writing:
    def __init__(self, contents: Contents, reader: Reader, runner: Runner) -> None:
        self._contents = contents
        self._reader = reader
        self._runner = runner
        self._sources = contents.first_of_each_source()

    def write(self, folder: DatasetFolder, shards: Sequence[range], format: str) -> None:
        written = folder.written()
        wanted = {number: rows for number, rows in enumerate(shards) if shard_name(number, format) not in written}
        if not wanted:
            return
        layout = self._layout(format)

        def call(numbers: Sequence[int]) -> Call:
            parts = [
                (folder.location / shard_name(one, format), self._contents.slice(shards[one].start, shards[one].stop))
                for one in numbers
            ]
            return Call(None, (self._reader, layout, parts), images=sum(len(shards[one]) for one in numbers))

        progress = self._runner.progress(sum(map(len, wanted.values())))
        calls = ([call(numbers)] for numbers in self._tasks(wanted))
        self._runner.map("Writing", shard_task.write_shards, calls, _checked, progress=progress, is_timed=False)

    def _tasks(self, wanted: dict[int, range]) -> Iterator[list[int]]:
        """Give one task the shards that start in one tar or zip, since each task reads all of that."""
        starts = [position for position, _ in self._sources]

        def task_of(number: int) -> object:
            first = wanted[number].start
            start, path = self._sources[bisect_right(starts, first) - 1]
            is_archive = is_member(path) and not shard_task.is_parquet(path)
            return (start, (first - start) // _ROWS_PER_TASK) if is_archive else number

        return (list(numbers) for _, numbers in groupby(wanted, task_of))

    def _layout(self, format: str) -> Layout:
        if format == "tar":
            extensions = self._contents.extensions() or self._survey(shard_task.find_extension, [0])
            return Layout(format, extensions[0])
        tables = [position for position, path in self._sources if shard_task.is_parquet(path)]
        others = [position for position, path in self._sources if not shard_task.is_parquet(path)]
        spread = others[:: math.ceil(len(others) / _SOURCES_SURVEYED) or 1]
        return Layout(format, "", common_schema(self._survey(shard_task.find_schema, sorted([*tables, *spread]))))

    def _survey(self, function: Callable[..., Any], positions: Sequence[int]) -> list[Any]:
        """Have the workers look at the first rows of some sources."""
        ends = dict(pairwise([*(position for position, _ in self._sources), len(self._contents)]))
        found = {}

        def take(position: int, outcome: Any) -> None:
            found[position] = _checked(position, outcome)

        def call(start: int) -> Call:
            return Call(
                start, (self._reader, self._contents.places.slice(start, min(start + _ROWS_SURVEYED, ends[start])))
            )

        self._runner.map("Reading", function, ([call(start)] for start in positions), take, is_timed=False)
        return [found[position] for position in positions]


def _checked(key: object, outcome: Any) -> Any:
    if isinstance(outcome, RowError):
        raise UnfinishedError(f"The data set is not finished. {outcome.reason}")
    return outcome
