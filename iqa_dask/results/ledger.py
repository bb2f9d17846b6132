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

from iqa_dask.results.compaction import spent_records
from iqa_dask.results.journal import Journal
from iqa_dask.results.records import SCHEMA, together, with_halves, with_key
from iqa_dask.storage.database import SLICE, Database, Table

OBJECTS_A_ROLL_UP = 100
_FULL_OBJECT = 1 << 20  # records
_WORTH_DROPPING = 0.1  # of the records of a large journal


class Ledger:
    """Without a journal, the records are kept here alone. Only the holder of the lease `is_writer`."""

    def __init__(self, database: Database, journal: Journal | None, is_writer: bool = False) -> None:
        self._database = database
        self._journal = journal if is_writer else None
        self._records = database.create("records", with_halves(SCHEMA.empty_table()).schema)
        self._waiting: list[pa.Table] = []  # for the next append, since many small ones are slow
        self._count = self._appended = 0
        self._stretches: dict[str, list[range]] = defaultdict(list)  # where each object's records are here
        self._by_size: dict[int, list[str]] = defaultdict(list)  # the objects that are not full
        if journal:
            for name, records in journal.read(database.folder, is_writer):
                self._take(records, name)
        for name in self._stretches:
            self._classify(name)

    @property
    def records(self) -> Table:
        self._append_waiting()
        return self._records

    def add(self, records: pa.Table, name: str | None) -> None:
        """Records that a task has written to the journal under `name`."""
        self._take(records, name)
        if name:
            self._classify(name)
            self._roll_up()

    def write(self, records: pa.Table) -> None:
        """Records that the driver made itself."""
        if len(records):
            self.add(records, self._journal.append(records) if self._journal else None)

    def compact(self, plan_rows: Table, run: int) -> None:
        """At the end of a run. A large journal is rewritten only once there is much to drop."""
        if self._journal is None or len(self._stretches) < 2:
            return
        spent = spent_records(self.records, plan_rows, run)
        if self._count > SLICE and len(spent) < _WORTH_DROPPING * self._count:
            small = [name for name in self._stretches if self._size(name) < SLICE]
            if len(small) > 1:
                self._merge(small)
        else:
            for start in range(0, self._count, _FULL_OBJECT):
                self._write_object([range(start, min(start + _FULL_OBJECT, self._count))], without=spent)
            self._journal.folder.delete_all(self._stretches)
        spent.drop()

    def _take(self, records: pa.Table, name: str | None) -> None:
        if name:
            self._stretches[name].append(range(self._count, self._count + len(records)))
        self._count += len(records)
        self._waiting.append(records)
        if self._count - self._appended >= SLICE or len(self._waiting) > 2 * OBJECTS_A_ROLL_UP:
            self._append_waiting()

    def _append_waiting(self) -> None:
        if self._count > self._appended:
            self._records.append(with_halves(together(self._waiting)))
        self._waiting, self._appended = [], self._count

    def _size(self, name: str) -> int:
        return sum(map(len, self._stretches[name]))

    def _classify(self, name: str) -> None:
        """Objects are merged with others of about their size, so that a record is rewritten only a few times."""
        if (size := self._size(name)) < _FULL_OBJECT // 2:
            self._by_size[int(math.log(max(size, 1), OBJECTS_A_ROLL_UP))].append(name)

    def _roll_up(self) -> None:
        for size_class in sorted(self._by_size):
            names = self._by_size[size_class]
            is_full = size_class > 1 and sum(map(self._size, names)) >= _FULL_OBJECT
            if len(names) >= OBJECTS_A_ROLL_UP or is_full:
                self._by_size[size_class] = []
                self._classify(self._merge(names))

    def _merge(self, names: list[str]) -> str:
        assert self._journal
        stretches: list[range] = []
        for stretch in sorted((one for name in names for one in self._stretches.pop(name)), key=lambda one: one.start):
            if stretches and stretches[-1].stop == stretch.start:
                stretch = range(stretches.pop().start, stretch.stop)
            stretches.append(stretch)
        merged = self._write_object(stretches)
        self._stretches[merged] = stretches
        self._journal.folder.delete_all(names)
        return merged

    def _write_object(self, stretches: list[range], without: Table | None = None) -> str:
        assert self._journal
        schema = with_key(self.records.schema.empty_table()).schema
        return self._journal.append_large(schema, self._slices(stretches, without), self._database.new_file())

    def _slices(self, stretches: list[range], without: Table | None) -> Iterator[pa.Table]:
        for stretch in stretches:
            for start in stretch[::SLICE]:
                stop = min(start + SLICE, stretch.stop)
                records = self._records.slice(start, stop)
                if without is not None:
                    found = f"SELECT id FROM {without} WHERE id >= $start AND id < $stop"
                    spent = self._database.arrow(found, start=start, stop=stop)["id"]
                    records = records.filter(~np.isin(np.arange(start, stop), spent))
                yield with_key(records)
