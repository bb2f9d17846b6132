"""The driver's database: DuckDB, embedded, within a memory limit and spilling to the scratch folder.

It does the joins, sorts and groupings, so that Python holds one slice of rows at a time. It loads no extension and
touches no file outside the scratch folder. Whatever a user wrote reaches it as data or as a parameter, never as SQL:
a column that is added later, such as a metric's, is known to SQL by its position.
"""

import os
import re
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.storage.location import Where
from iqa_dask.storage.scratch import scratch_folder, scratch_is_full
from iqa_dask.text import in_bytes

T = TypeVar("T")
SLICE = 1 << 16
DEFAULT_MEMORY, _LEAST_MEMORY, _MEMORY_A_THREAD = 500_000_000, 100_000_000, 250_000_000
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def memory_in_bytes(size: str | float | None) -> int:
    found = re.fullmatch(r"(?i)\s*(\d+\.?\d*)\s*([kmgt]i?)?b?\s*", str(DEFAULT_MEMORY if size is None else size))
    if not found or (number := int(float(found[1]) * _UNITS[(found[2] or "").lower()])) < _LEAST_MEMORY:
        raise UsageError(
            f"--driver-memory takes a size of {in_bytes(_LEAST_MEMORY)} or more, such as 2GB, not '{size}'."
        )
    return number


@contextmanager
def open_database(scratch: Where | None = None, driver_memory: str | float | None = None) -> Iterator["Database"]:
    memory = memory_in_bytes(driver_memory)
    with scratch_folder(scratch) as folder:
        database = Database(folder, memory)
        try:
            yield database
        finally:
            database.close()


class Database:
    """Threads take turns. Each call returns its whole answer, so a query with many rows goes into a `Table`."""

    def __init__(self, folder: Path, memory: int) -> None:
        import duckdb  # here, since workers know tables by their type alone

        self.folder, self.memory = folder, memory
        self._lock, self._numbers = threading.RLock(), count()
        self._worker = ThreadPoolExecutor(1)
        settings: dict[str, Any] = {
            "memory_limit": f"{memory}B",
            "threads": max(min(memory // _MEMORY_A_THREAD, os.cpu_count() or 1), 1),
            "temp_directory": str(folder / "spill"),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "arrow_large_buffer_size": True,
        }
        self._connection = duckdb.connect(config=settings)
        self.run("SET enable_progress_bar = false; SET enable_external_access = false")

    def close(self) -> None:
        with self._lock:
            self._worker.shutdown()
            self._connection.close()

    def run(self, sql: str, **parameters: Any) -> None:
        with self._turn():
            self._interruptibly(lambda: self._connection.execute(sql, parameters).fetchall())

    def rows(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        with self._turn():
            rows = self._interruptibly(lambda: self._connection.execute(sql, parameters).fetchall())
            names = [column[0] for column in self._connection.description]
            return [dict(zip(names, row, strict=True)) for row in rows]

    def value(self, sql: str, **parameters: Any) -> Any:
        """The first of the first row, or None."""
        rows = self.rows(sql, **parameters)
        return next(iter(rows[0].values())) if rows else None

    def arrow(self, sql: str, **parameters: Any) -> pa.Table:
        with self._turn():
            return self._connection.sql(sql, params=parameters).to_arrow_table()

    def create(self, name: str, schema: pa.Schema) -> "Table":
        """An empty table, all of whose titles are ours."""
        table = Table(self, f"{name}_{next(self._numbers)}", schema)
        with self.lending(table.for_sql(schema.empty_table())) as lent:
            self.run(f"CREATE TABLE {table} AS FROM {lent}")
        return table

    def load(self, name: str, schema: pa.Schema, slices: Iterable[pa.Table]) -> "Table":
        table = self.create(name, schema)
        for piece in slices:
            table.append(piece)
        return table

    def keep(self, name: str, sql: str, /, **parameters: Any) -> "Table":
        """A query's answer, in its order."""
        name = f"{name}_{next(self._numbers)}"
        self.run(f"CREATE TABLE {name} AS {sql}", **parameters)
        schema = self.arrow(f"FROM {name} LIMIT 0").schema
        return Table(self, name, schema)

    def hold(self, name: str, rows: pa.Table) -> "Table":
        return self.load(name, rows.schema, [rows])

    def new_file(self, suffix: str = "") -> Path:
        return self.folder / f"{next(self._numbers)}{suffix}"

    @contextmanager
    def lending(self, rows: pa.Table) -> Iterator[str]:
        """The name by which queries inside the block can read these rows."""
        name = f"lent_{next(self._numbers)}"
        with self._turn():
            self._connection.register(name, rows)
            try:
                yield name
            finally:
                self._connection.unregister(name)

    def _interruptibly(self, query: Callable[[], T]) -> T:
        """DuckDB does not look for signals, so it works in a thread while the caller can be stopped."""
        running = self._worker.submit(query)
        try:
            return running.result()
        finally:
            while not running.done():
                self._connection.interrupt()
                wait([running], 0.05)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except Exception as error:
            raise self._explained(error) from None

    def _explained(self, error: Exception) -> Exception:
        import duckdb

        if re.search("No space left|quota exceeded|File too large|max_temp_directory_size", str(error)):
            return scratch_is_full(self.folder.parent)
        if isinstance(error, duckdb.OutOfMemoryException):
            return UnfinishedError(
                f"The driver's database needs more than {in_bytes(self.memory)}; raise --driver-memory, and run the "
                "same command again."
            )
        return error


class Rows(Protocol):
    """A table that is read a slice at a time."""

    database: Database
    schema: pa.Schema

    def __len__(self) -> int: ...

    def slices(self) -> Iterator[pa.Table]: ...

    def has_gaps(self, title: str) -> bool: ...


def all_of(rows: "Rows | Table") -> pa.Table:
    """For tables that are small by nature, and for callers that asked for all the rows."""
    return pa.concat_tables([rows.schema.empty_table(), *rows.slices()])


class Table:
    """Rows in a fixed order, which SQL knows as `rowid`, counting from 0. In an f-string it is its name."""

    def __init__(self, database: Database, name: str, schema: pa.Schema) -> None:
        self.database, self._name, self.schema, self._own = database, name, schema, schema.names

    def __str__(self) -> str:
        return self._name

    def __len__(self) -> int:
        return int(self.database.value(f"SELECT count(*) FROM {self}"))

    def column(self, title: str) -> str:
        """Its name in SQL."""
        return f'"{title}"' if title in self._own else f"column_{self.schema.names.index(title)}"

    def for_sql(self, rows: pa.Table) -> pa.Table:
        return pa.table(rows.columns, [self.column(title).strip('"') for title in rows.column_names])

    def append(self, rows: pa.Table) -> None:
        """Columns that the rows lack are null, and those that the table lacks are added."""
        for field in rows.schema:
            if field.name not in self.schema.names:
                self.schema = self.schema.append(field)
                with self.database.lending(pa.table({"new": pa.array([], field.type)})) as lent:
                    kind = self.database.value(f"SELECT column_type FROM (DESCRIBE {lent})")
                self.database.run(f"ALTER TABLE {self} ADD COLUMN {self.column(field.name)} {kind}")
        with self.database.lending(self.for_sql(rows)) as lent:
            self.database.run(f"INSERT INTO {self} BY NAME FROM {lent}")

    def slice(self, start: int, stop: int, titles: Sequence[str] | None = None) -> pa.Table:
        return self._read(f"rowid >= {int(start)} AND rowid < {int(stop)}", titles)

    def slices(self, titles: Sequence[str] | None = None, size: int = SLICE) -> Iterator[pa.Table]:
        return (self.slice(start, stop, titles) for start, stop in self.stretches(size))

    def stretches(self, size: int = SLICE) -> Iterator[tuple[int, int]]:
        """Where each slice starts and stops."""
        return ((start, start + size) for start in range(0, len(self), size))

    def take(self, numbers: Sequence[int]) -> pa.Table:
        """A few rows, in this order."""
        in_order = sorted(set(numbers))
        rows = self._read(f"rowid IN ({', '.join(str(int(number)) for number in [-1, *in_order])})", None)
        return rows.take(pa.array([bisect_left(in_order, number) for number in numbers], pa.int64()))

    def drop(self) -> None:
        self.database.run(f"DROP TABLE {self}")

    def _read(self, condition: str, titles: Sequence[str] | None) -> pa.Table:
        schema = self.schema
        if titles is not None:
            schema = pa.schema([schema.field(title) for title in titles], schema.metadata)
        rows = self.database.arrow(f"SELECT {', '.join(map(self.column, schema.names))} FROM {self} WHERE {condition}")
        return pa.table(
            [column.cast(field.type) for column, field in zip(rows.columns, schema, strict=True)], schema=schema
        )
