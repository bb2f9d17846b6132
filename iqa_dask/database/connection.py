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
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from iqa_dask.database.scratch import scratch_folder, scratch_is_full
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.storage.location import Where
from iqa_dask.tables import SLICE_BYTES, vector_size
from iqa_dask.text import in_bytes

T = TypeVar("T")
SLICE_ROWS = 1 << 16
DEFAULT_MEMORY = 500_000_000
_MIN_MEMORY = 100_000_000
_MEMORY_PER_THREAD = 250_000_000
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def memory_in_bytes(size: str | float | None) -> int:
    """Parse the value of --driver-memory, such as `2GB`."""
    found = re.fullmatch(r"(?i)\s*(\d+\.?\d*)\s*([kmgt]i?)?b?\s*", str(DEFAULT_MEMORY if size is None else size))
    number = int(float(found[1]) * _UNITS[(found[2] or "").lower()]) if found else 0
    if number < _MIN_MEMORY:
        raise UsageError(f"--driver-memory takes a size of {in_bytes(_MIN_MEMORY)} or more, such as 2GB, not '{size}'.")
    return number


@contextmanager
def open_database(scratch: Where | None = None, driver_memory: str | float | None = None) -> Iterator["Database"]:
    """Open an empty database in a new scratch folder, and remove both afterwards."""
    memory = memory_in_bytes(driver_memory)
    with scratch_folder(scratch) as folder:
        database = Database(folder, memory)
        try:
            yield database
        finally:
            database.close()


class Database:
    """One connection, which threads use in turn.

    Each `fetch_` method returns its whole answer, so a query with many rows goes into `create_table_as` instead.
    """

    def __init__(self, folder: Path, memory: int) -> None:
        import duckdb  # here, since workers import this module only for its types

        self.folder = folder
        self.memory = memory
        self._lock = threading.RLock()
        self._serial_numbers = count()
        self._query_thread = ThreadPoolExecutor(1)
        settings: dict[str, Any] = {
            "memory_limit": f"{memory}B",
            # Each thread holds buffers that cannot spill, so many cores would exhaust a small limit.
            "threads": max(min(memory // _MEMORY_PER_THREAD, os.cpu_count() or 1), 1),
            "temp_directory": str(folder / "spill"),
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "arrow_large_buffer_size": True,
        }
        self._connection = duckdb.connect(config=settings)
        self.execute("SET enable_progress_bar = false; SET enable_external_access = false")

    def close(self) -> None:
        with self._lock:
            self._query_thread.shutdown()
            self._connection.close()

    def execute(self, sql: str, **parameters: Any) -> None:
        with self._locked():
            self._run_interruptibly(lambda: self._connection.execute(sql, parameters).fetchall())

    def fetch_rows(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        with self._locked():
            rows = self._run_interruptibly(lambda: self._connection.execute(sql, parameters).fetchall())
            names = [column[0] for column in self._connection.description]
            return [dict(zip(names, row, strict=True)) for row in rows]

    def fetch_value(self, sql: str, **parameters: Any) -> Any:
        """Return the first value of the first row, or None if there is no row."""
        rows = self.fetch_rows(sql, **parameters)
        return next(iter(rows[0].values())) if rows else None

    def fetch_arrow(self, sql: str, **parameters: Any) -> pa.Table:
        with self._locked():
            return self._connection.sql(sql, params=parameters).to_arrow_table()

    def create_table(self, name: str, schema: pa.Schema) -> "Table":
        """Create an empty table. The schema's names become SQL, so none of them may come from a user."""
        table = Table(self, self._unique_name(name), schema)
        with self.register(table.with_sql_names(schema.empty_table())) as empty:
            self.execute(f"CREATE TABLE {table} AS FROM {empty}")
        return table

    def create_table_as(self, name: str, sql: str, /, **parameters: Any) -> "Table":
        """Store a query's answer as a table, in the query's order."""
        name = self._unique_name(name)
        self.execute(f"CREATE TABLE {name} AS {sql}", **parameters)
        return Table(self, name)

    def from_slices(self, name: str, schema: pa.Schema, slices: Iterable[pa.Table]) -> "Table":
        """Create a table from Arrow tables, holding one of them at a time."""
        table = self.create_table(name, schema)
        for rows in slices:
            table.append(rows)
        return table

    def from_arrow(self, name: str, rows: pa.Table) -> "Table":
        return self.from_slices(name, rows.schema, [rows])

    def sql_type(self, arrow_type: pa.DataType) -> str:
        """Return the name that SQL has for an Arrow type."""
        with self.register(pa.table({"column": pa.array([], arrow_type)})) as empty:
            return str(self.fetch_value(f"SELECT column_type FROM (DESCRIBE {empty})"))

    def new_file(self, suffix: str = "") -> Path:
        """Return an unused path in the scratch folder."""
        return self.folder / f"{next(self._serial_numbers)}{suffix}"

    @contextmanager
    def register(self, rows: pa.Table) -> Iterator[str]:
        """Let queries inside the block read these rows, under the name that is yielded."""
        name = self._unique_name("registered")
        with self._locked():
            self._connection.register(name, rows)
            try:
                yield name
            finally:
                self._connection.unregister(name)

    def _unique_name(self, name: str) -> str:
        return f"{name}_{next(self._serial_numbers)}"

    def _run_interruptibly(self, query: Callable[[], T]) -> T:
        """Run a query in another thread, since DuckDB does not look for signals and this thread must."""
        running = self._query_thread.submit(query)
        try:
            return running.result()
        finally:
            # An interrupt that comes before the query has started is lost, so it is repeated.
            while not running.done():
                self._connection.interrupt()
                wait([running], 0.05)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except Exception as error:
            raise self._explain(error) from None

    def _explain(self, error: Exception) -> Exception:
        """Turn a lack of disk or memory into a sentence with its cure."""
        import duckdb

        if re.search("No space left|quota exceeded|File too large|max_temp_directory_size", str(error)):
            return scratch_is_full(self.folder.parent)
        if isinstance(error, duckdb.OutOfMemoryException):
            return UnfinishedError(
                f"The driver's database needs more than {in_bytes(self.memory)}; raise --driver-memory, and run the "
                "same command again."
            )
        return error


class SlicedTable(Protocol):
    """A table that is read a slice at a time."""

    database: Database
    schema: pa.Schema

    def __len__(self) -> int: ...

    def slices(self) -> Iterator[pa.Table]: ...

    def has_nulls(self, title: str) -> bool: ...


def rows_per_slice(schema: pa.Schema) -> int:
    """Return `SLICE_ROWS`, halved until the vectors of so many rows are small enough to hold."""
    vector_bytes = 8 * sum(vector_size(field) or 0 for field in schema)
    rows = SLICE_ROWS
    while rows > 1 and rows * vector_bytes > SLICE_BYTES:
        rows //= 2
    return rows


def read_all(rows: "SlicedTable | Table") -> pa.Table:
    """Read a whole table into memory: one that is small by nature, or whose every row the caller asked for."""
    return pa.concat_tables([rows.schema.empty_table(), *rows.slices()])


class Table:
    """Rows in a fixed order, which SQL knows as `rowid`, counting from 0. In an f-string it is its name."""

    def __init__(self, database: Database, name: str, schema: pa.Schema | None = None) -> None:
        self.database = database
        self._name = name
        self._declared = schema

    @cached_property
    def schema(self) -> pa.Schema:
        """Return its columns, with any that were added later."""
        return self._first_schema

    @cached_property
    def _first_schema(self) -> pa.Schema:
        # Most tables are only ever named in SQL, and asking for each would take a tenth of a small audit.
        return self.database.fetch_arrow(f"FROM {self} LIMIT 0").schema if self._declared is None else self._declared

    @cached_property
    def _trusted_titles(self) -> set[str]:
        return set(self._first_schema.names)

    def __str__(self) -> str:
        return self._name

    def __len__(self) -> int:
        return int(self.database.fetch_value(f"SELECT count(*) FROM {self}"))

    def column(self, title: str) -> str:
        """Return a column's name in SQL. One that was added later may have a user's title, and goes by position."""
        return f'"{title}"' if title in self._trusted_titles else f"column_{self.schema.names.index(title)}"

    def with_sql_names(self, rows: pa.Table) -> pa.Table:
        return pa.table(rows.columns, [self.column(title).strip('"') for title in rows.column_names])

    def append(self, rows: pa.Table) -> None:
        """Append rows. Columns that they lack are null, and those that the table lacks are added."""
        for field in rows.schema:
            if field.name not in self.schema.names:
                self.schema = self.schema.append(field)
                sql_type = self.database.sql_type(field.type)
                self.database.execute(f"ALTER TABLE {self} ADD COLUMN {self.column(field.name)} {sql_type}")
        if len(rows):
            with self.database.register(self.with_sql_names(rows)) as new_rows:
                self.database.execute(f"INSERT INTO {self} BY NAME FROM {new_rows}")

    def slice(self, start: int, stop: int, titles: Sequence[str] | None = None) -> pa.Table:
        return self._read(f"rowid >= {int(start)} AND rowid < {int(stop)}", titles)

    def slices(self, titles: Sequence[str] | None = None, size: int = SLICE_ROWS) -> Iterator[pa.Table]:
        return (self.slice(start, stop, titles) for start, stop in self.slice_bounds(size))

    def slice_bounds(self, size: int = SLICE_ROWS) -> Iterator[tuple[int, int]]:
        """Yield where each slice starts and stops."""
        return ((start, start + size) for start in range(0, len(self), size))

    def take(self, row_ids: Sequence[int]) -> pa.Table:
        """Read a few rows, in the given order."""
        in_order = sorted(set(row_ids))
        # No row has the id -1, which only keeps the list from being empty.
        rows = self._read(f"rowid IN ({', '.join(str(int(row_id)) for row_id in [-1, *in_order])})", None)
        return rows.take(pa.array([bisect_left(in_order, row_id) for row_id in row_ids], pa.int64()))

    def drop(self) -> None:
        self.database.execute(f"DROP TABLE {self}")

    def _read(self, condition: str, titles: Sequence[str] | None) -> pa.Table:
        schema = self.schema
        if titles is not None:
            schema = pa.schema([schema.field(title) for title in titles], schema.metadata)
        selected = ", ".join(map(self.column, schema.names))
        rows = self.database.fetch_arrow(f"SELECT {selected} FROM {self} WHERE {condition}")
        # DuckDB has fewer types than Arrow, and forgets the width of a fixed binary, for one.
        columns = [column.cast(field.type) for column, field in zip(rows.columns, schema, strict=True)]
        return pa.table(columns, schema=schema)
