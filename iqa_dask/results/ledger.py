"""The journal's records in the driver's database, and the upkeep of its objects.

Each task writes an object, and sends its records to the driver too. So the driver can roll many small objects up into
one without reading them, and those into larger ones, which keeps the journal to a few hundred objects. The larger
object is always whole before any that it replaces is deleted, so a kill at any moment loses nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from iqa_dask.database.connection import SLICE_ROWS, Database, Table
from iqa_dask.results.compaction import spent_records
from iqa_dask.results.journal import Journal
from iqa_dask.results.records import SCHEMA, concatenate, merge_key, migrate, split_key
from iqa_dask.tables import SLICE_BYTES

OBJECTS_PER_ROLL_UP = 100
_FULL_OBJECT_RECORDS = 1 << 20  # records
_COMPACTION_THRESHOLD = 0.1  # the share of a large journal's records that must be spent


class Ledger:
    """Without a journal, the records are kept here alone. Only the holder of the lease `is_writer`."""

    def __init__(self, database: Database, journal: Journal | None, is_writer: bool = False) -> None:
        self._database = database
        self._journal = journal if is_writer else None
        self._records = database.create_table("records", split_key(SCHEMA.empty_table()).schema)
        self._waiting: list[pa.Table] = []  # for the next append, since many small ones are slow
        self._count = 0
        self._appended = 0
        self._bytes = 0
        self._ranges: dict[str, list[range]] = defaultdict(list)  # where each object's records are here
        self._by_size: dict[int, list[str]] = defaultdict(list)  # the objects that are not full
        if journal:
            for name, records in journal.read(database.folder, is_writer):
                self._load(migrate(records), name)
        for name in self._ranges:
            self._file_by_size(name)

    @property
    def records(self) -> Table:
        self._append_waiting()
        return self._records

    def add(self, records: pa.Table, name: str | None) -> None:
        """Take in records that a task has written to the journal under `name`."""
        self._load(records, name)
        if name:
            self._file_by_size(name)
            self._roll_up()

    def write(self, records: pa.Table) -> None:
        """Store records that the driver made itself."""
        if len(records):
            self.add(records, self._journal.append(records) if self._journal else None)

    def compact(self, plan_rows: Table, run: int) -> None:
        """Drop spent records, at the end of a run. A large journal is rewritten only once there is much to drop."""
        if self._journal is None or len(self._ranges) < 2:
            return
        spent = spent_records(self.records, plan_rows, run)
        if self._count > SLICE_ROWS and len(spent) < _COMPACTION_THRESHOLD * self._count:
            small = [name for name in self._ranges if self._size(name) < SLICE_ROWS]
            if len(small) > 1:
                self._merge(small)
        else:
            for start in range(0, self._count, _FULL_OBJECT_RECORDS):
                self._write_object([range(start, min(start + _FULL_OBJECT_RECORDS, self._count))], without=spent)
            self._journal.folder.delete_all(self._ranges)
        spent.drop()

    def _load(self, records: pa.Table, name: str | None) -> None:
        if name:
            self._ranges[name].append(range(self._count, self._count + len(records)))
        self._count += len(records)
        self._bytes += records.get_total_buffer_size()
        self._waiting.append(records)
        if self._count - self._appended >= self._slice_rows or len(self._waiting) > 2 * OBJECTS_PER_ROLL_UP:
            self._append_waiting()

    @property
    def _slice_rows(self) -> int:
        """Return how many records to hold at once, which is fewer if they have long vectors."""
        bytes_per_record = max(self._bytes // max(self._count, 1), 1)
        return min(max(SLICE_BYTES // bytes_per_record, 1), SLICE_ROWS)

    def _append_waiting(self) -> None:
        if self._count > self._appended:
            self._records.append(split_key(concatenate(self._waiting)))
        self._waiting, self._appended = [], self._count

    def _size(self, name: str) -> int:
        return sum(map(len, self._ranges[name]))

    def _file_by_size(self, name: str) -> None:
        """Queue an object for merging with others of about its size, so that a record is rewritten only a few times."""
        if (size := self._size(name)) < _FULL_OBJECT_RECORDS // 2:
            self._by_size[int(math.log(max(size, 1), OBJECTS_PER_ROLL_UP))].append(name)

    def _roll_up(self) -> None:
        for size_class in sorted(self._by_size):
            names = self._by_size[size_class]
            is_full = size_class > 1 and sum(map(self._size, names)) >= _FULL_OBJECT_RECORDS
            if len(names) >= OBJECTS_PER_ROLL_UP or is_full:
                self._by_size[size_class] = []
                self._file_by_size(self._merge(names))

    def _merge(self, names: list[str]) -> str:
        """Replace objects by one that has all their records, and return its name."""
        assert self._journal
        ranges: list[range] = []
        for ids in sorted((one for name in names for one in self._ranges.pop(name)), key=lambda one: one.start):
            if ranges and ranges[-1].stop == ids.start:
                ids = range(ranges.pop().start, ids.stop)
            ranges.append(ids)
        merged = self._write_object(ranges)
        self._ranges[merged] = ranges
        self._journal.folder.delete_all(names)
        return merged

    def _write_object(self, ranges: list[range], without: Table | None = None) -> str:
        assert self._journal
        schema = merge_key(self.records.schema.empty_table()).schema
        return self._journal.append_large(schema, self._slices(ranges, without), self._database.new_file())

    def _slices(self, ranges: list[range], without: Table | None) -> Iterator[pa.Table]:
        step = self._slice_rows
        for ids in ranges:
            for start in ids[::step]:
                stop = min(start + step, ids.stop)
                records = self._records.slice(start, stop)
                if without is not None:
                    found = f"SELECT id FROM {without} WHERE id >= $start AND id < $stop"
                    spent = self._database.fetch_arrow(found, start=start, stop=stop)["id"]
                    records = records.filter(~np.isin(np.arange(start, stop), spent))
                yield merge_key(records)
