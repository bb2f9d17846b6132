"""Each vector's nearest neighbours, without comparing all pairs.

This is an inverted file (Sivic and Zisserman, 2003) whose lists are in the database. k-means cuts the targets into
cells of about a thousand, and a query is compared only with the cells whose centres are nearest to it. A cell that is
still large is cut again. So a query costs about the same whatever the number of targets.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.audits.similarity.vectors import Vectors
from iqa_dask.database.connection import Table

CELL_SIZE = 1000

_FEW = 4  # cells' worth of vectors, which are compared with all of the other side
_MOST_CELLS = 1024
_PROBES = (6, 3, 2)  # cells for each query, at each depth
_SAMPLE_PER_CELL = 40
_BLOCK = 2048
_PAIRS_PER_APPEND = 100_000
_PAIRS = pa.schema({"query": pa.int64(), "target": pa.int64(), "cosine": pa.float32()})
_LISTS = pa.schema({"cell": pa.int32(), "position": pa.int64()})


class _Span(NamedTuple):
    """Some rows of a table of positions."""

    table: Table
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def blocks(self) -> Iterator[Array]:
        for start in range(self.start, self.stop, 32 * _BLOCK):
            positions = np.asarray(self.table.slice(start, min(start + 32 * _BLOCK, self.stop))["position"])
            yield from (positions[first : first + _BLOCK] for first in range(0, len(positions), _BLOCK))


def nearest_pairs(queries: Vectors, targets: Vectors, count: int, least: float, cell_size: int = CELL_SIZE) -> Table:
    """Select, for each `query`, up to so many of `target` whose `cosine` is at least that. Both are positions."""
    database = queries.database
    search = _Search(queries, targets, count, least, cell_size)
    everything = database.create_table_as(
        "positions", "SELECT range AS position FROM range($count)", count=max(len(queries), len(targets))
    )
    search.run(_Span(everything, 0, len(queries)), _Span(everything, 0, len(targets)), depth=0)
    search.flush()
    pairs = database.create_table_as(
        "pairs",
        f"FROM {search.found} QUALIFY row_number() OVER (PARTITION BY query ORDER BY cosine DESC, target) <= $count",
        count=count,
    )
    search.found.drop()
    everything.drop()
    return pairs


class _Search:
    def __init__(self, queries: Vectors, targets: Vectors, count: int, least: float, cell_size: int) -> None:
        self._queries, self._targets = queries, targets
        self._count, self._least, self._cell_size = count, least, cell_size
        self._database = queries.database
        self._waiting: list[pa.Table] = []
        self._waiting_pairs = 0
        self.found = self._database.create_table("found", _PAIRS)

    def run(self, queries: _Span, targets: _Span, depth: int) -> None:
        few = _FEW * self._cell_size
        if min(queries.size, targets.size) <= few:
            self._compare(queries, targets)
        elif depth == len(_PROBES):  # they are so alike that any few will do
            self._compare(queries, targets._replace(stop=targets.start + few))
        else:
            centres = self._centres(targets)
            target_lists, of_targets = self._lists(self._targets, targets, centres, 1)
            cells = sorted(of_targets)  # so that no query spends its probes on empty ones
            query_lists, of_queries = self._lists(self._queries, queries, centres[cells], _PROBES[depth])
            for place in sorted(of_queries):
                self.run(of_queries[place], of_targets[cells[place]], depth + 1)
            target_lists.drop()
            query_lists.drop()

    def flush(self) -> None:
        self.found.append(pa.concat_tables([_PAIRS.empty_table(), *self._waiting]))
        self._waiting, self._waiting_pairs = [], 0

    def _centres(self, targets: _Span) -> Array:
        from sklearn.cluster import KMeans

        cells = min(targets.size // self._cell_size, _MOST_CELLS)
        step = max(targets.size // (cells * _SAMPLE_PER_CELL), 1)
        sample = np.concatenate([self._targets.take(block[::step]) for block in targets.blocks()])
        with warnings.catch_warnings(action="ignore"):  # that equal vectors leave cells empty
            centres = KMeans(cells, init="random", n_init=1, max_iter=8, random_state=0).fit(sample).cluster_centers_
        return np.asarray(centres / np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-6))

    def _lists(self, vectors: Vectors, span: _Span, centres: Array, probes: int) -> tuple[Table, dict[int, _Span]]:
        """Enter each vector under its nearest cells. Return the lists, and where each cell's lies in them."""
        entries = self._database.create_table("entries", _LISTS)
        for positions in span.blocks():
            places, cells, _ = _greatest(vectors.take(positions) @ centres.T, min(probes, len(centres)), -1)
            entries.append(pa.table([cells.astype(np.int32), positions[places]], schema=_LISTS))
        lists = self._database.create_table_as("lists", f"FROM {entries} ORDER BY cell, position")
        entries.drop()
        ends = self._database.fetch_rows(f"SELECT cell, min(rowid) AS first, count(*) AS size FROM {lists} GROUP BY 1")
        return lists, {one["cell"]: _Span(lists, one["first"], one["first"] + one["size"]) for one in ends}

    def _compare(self, queries: _Span, targets: _Span) -> None:
        for target_positions in targets.blocks():
            target_vectors = self._targets.take(target_positions)
            for query_positions in queries.blocks():
                cosines = self._queries.take(query_positions) @ target_vectors.T
                rows, columns, values = _greatest(cosines, min(self._count, len(target_positions)), self._least)
                self._waiting.append(
                    pa.table([query_positions[rows], target_positions[columns], values], schema=_PAIRS)
                )
                self._waiting_pairs += len(rows) + 100  # since an empty table takes memory too
                if self._waiting_pairs > _PAIRS_PER_APPEND:
                    self.flush()


def _greatest(matrix: Array, count: int, least: float) -> tuple[Array, Array, Array]:
    """Find the rows, columns and values of each row's greatest few, as far as they reach `least`."""
    rows = np.arange(len(matrix))
    found = []
    for _ in range(count):
        columns = matrix.argmax(axis=1)
        values = matrix[np.arange(len(matrix)), columns]
        matrix[np.arange(len(matrix)), columns] = -np.inf
        reaches = values >= least
        found.append((rows[reaches], columns[reaches], values[reaches]))
        if not reaches.all():
            matrix, rows = matrix[reaches], rows[reaches]
    all_rows, all_columns, all_values = map(np.concatenate, zip(*found, strict=True))
    return all_rows, all_columns, all_values
