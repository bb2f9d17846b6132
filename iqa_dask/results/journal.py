"""The journal: immutable Parquet objects. Any record may be in it twice, which does no harm."""

import logging
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from iqa_dask.errors import CorruptError
from iqa_dask.storage.base import Entry, MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import from_parquet, parquet_slices, to_parquet, write_parquet

_SMALL_BYTES = 1 << 20
_MOST_LISTINGS = 50
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Journal:
    folder: Location

    def append(self, records: pa.Table) -> str:
        """Store records as a new object, and return its name."""
        name = _new_name()
        (self.folder / name).write(to_parquet(records))
        return name

    def append_large(self, schema: pa.Schema, slices: Iterable[pa.Table], draft: Path) -> str:
        name = _new_name()
        (self.folder / name).upload(write_parquet(draft, schema, slices))
        draft.unlink()
        return name

    def read(self, scratch: Path, is_writer: bool) -> Iterator[tuple[str, pa.Table]]:
        """Yield every record, in slices, each with the name of its object.

        A run may be rolling objects up meanwhile. It writes before it deletes, so a reader lists again until a listing
        has lost nothing, and at least twice, since a listing is not taken in one instant.
        """
        seen: set[str] = set()
        for listings in range(1, _MOST_LISTINGS + 1):
            entries = [
                entry for entry in self.folder.walk() if entry.path.endswith(".parquet") and entry.path not in seen
            ]
            try:
                for name, records in self._objects(entries, scratch):
                    seen.add(name)
                    yield name, records
            except MissingError:
                if listings == _MOST_LISTINGS:
                    raise
            else:
                if is_writer or listings > 1:
                    return

    def _objects(self, entries: list[Entry], scratch: Path) -> Iterator[tuple[str, pa.Table]]:
        """Read objects, the small ones first, since they are the first to be rolled up."""
        small = [entry.path for entry in entries if entry.size <= _SMALL_BYTES]
        for name, data in zip(small, self.folder.read_all(small), strict=True):
            try:
                yield name, from_parquet(data)
            except CorruptError:
                yield self._lost(name)
        for name in (entry.path for entry in entries if entry.size > _SMALL_BYTES):
            with (self.folder / name).opened(scratch) as stream:
                try:
                    yield from ((name, records) for records in parquet_slices(stream))
                except CorruptError:
                    yield self._lost(name)

    def _lost(self, name: str) -> tuple[str, pa.Table]:
        log.warning(f"{self.folder / name} is damaged, so the rows in it count as not scored.")
        return name, pa.table({})


def _new_name() -> str:
    return f"{uuid.uuid4().hex}.parquet"
