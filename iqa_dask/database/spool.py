"""Rows that no query needs, kept in order in one scratch file.

A manifest may carry thousands of columns, and the database would set memory aside for each.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa

from iqa_dask.database.connection import Database, rows_per_slice


class Spool:
    def __init__(self, database: Database, schema: pa.Schema) -> None:
        self.database, self.schema = database, schema
        self._file = database.new_file(".arrow")
        self._file.touch()
        self._first_rows, self._offsets = [0], [0]  # of each piece, and of the end
        self._with_nulls: set[str] = set()

    @classmethod
    def of(cls, database: Database, slices: Iterable[pa.Table]) -> "Spool":
        """Spool some slices, of which there must be at least one."""
        remaining = iter(slices)
        first = next(remaining)
        spool = cls(database, first.schema)
        for rows in chain([first], remaining):
            spool.append(rows)
        return spool

    def __len__(self) -> int:
        return self._first_rows[-1]

    def append(self, rows: pa.Table) -> None:
        self._with_nulls.update(title for title in rows.column_names if rows[title].null_count)
        with self._file.open("ab") as file:
            for batch in rows.combine_chunks().to_batches():
                self._offsets.append(self._offsets[-1] + file.write(batch.serialize()))
                self._first_rows.append(self._first_rows[-1] + len(batch))

    def slice(self, start: int, stop: int) -> pa.Table:
        first = piece = bisect_right(self._first_rows, start) - 1
        batches = []
        with self._file.open("rb") as file:
            file.seek(self._offsets[first])
            while self._first_rows[piece] < min(stop, len(self)):
                data = file.read(self._offsets[piece + 1] - self._offsets[piece])
                batches.append(pa.ipc.read_record_batch(pa.py_buffer(data), self.schema))
                piece += 1
        return pa.Table.from_batches(batches, self.schema).slice(start - self._first_rows[first], stop - start)

    def slices(self) -> Iterator[pa.Table]:
        step = rows_per_slice(self.schema)
        return (self.slice(start, start + step) for start in range(0, len(self), step))

    def has_nulls(self, title: str) -> bool:
        return title in self._with_nulls

    def drop(self) -> None:
        self._file.unlink()
