"""The hashes of streamed files, under `hashes/`, so that a file is read once and a killed run loses little.

A part is written every half minute, and a run that ends merges them. This is only a cache: what is good is in the
baseline, and a part that is lost or damaged costs a reading. Parts that were made of another place are passed over,
since a copy with the same sizes and dates has to prove itself.
"""

import logging
import time
import uuid
from collections.abc import Callable

import pyarrow as pa

from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import CorruptError, check_format
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, attributes, from_rows, parquet_slices, with_attributes, write_parquet

FORMAT_VERSION = 1
SCHEMA = pa.schema(
    {
        "name": TEXT,
        "size": pa.int64(),
        "stamp": pa.int64(),
        "run": pa.int64(),
        "checked": pa.int64(),  # in milliseconds since 1970
        "sha256": pa.large_binary(),  # null where the storage failed
        "sketch": pa.large_binary(),
        "checksums": pa.list_(TEXT),
    }
)
_SECONDS_PER_PART = 30
_ROWS_PER_PART = 50_000
log = logging.getLogger(__name__)


class HashStore:
    """`confirm_lease` raises if this is no longer the only writer."""

    def __init__(self, database: Database, folder: Location, archive: Location, confirm_lease: Callable[[], None]):
        self.table = database.create_table("hashes", SCHEMA)
        self._folder = folder
        self._about = {"format_version": FORMAT_VERSION, "archive": ascii(str(archive))}
        self._confirm_lease = confirm_lease
        self._parts = [name for name in folder.names() if name.endswith(".parquet")]
        self._unwritten: list[tuple[object, ...]] = []
        self._due = time.monotonic() + _SECONDS_PER_PART
        for name in self._parts:
            self._read(folder / name)

    @property
    def newest(self) -> str:
        """Write SQL for the last hashes of each name."""
        return f"""(
            FROM {self.table} WHERE sha256 IS NOT NULL
            QUALIFY row_number() OVER (PARTITION BY name ORDER BY run DESC) = 1
        )"""

    def add(self, *record: object) -> None:
        self._unwritten.append(record)
        if len(self._unwritten) >= _ROWS_PER_PART or time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._unwritten:
            part = self.table.database.from_arrow("part", from_rows(self._unwritten, SCHEMA))
            self.table.database.execute(f"INSERT INTO {self.table} FROM {part}")
            self._write(part)
        self._unwritten = []
        self._due = time.monotonic() + _SECONDS_PER_PART

    def merge(self, names: str, run: int) -> None:
        """Leave one part, with the last hashes of the `names` that this SQL selects, and this run's failures."""
        kept = self.table.database.create_table_as(
            "part",
            f"""FROM {self.newest} WHERE name IN ({names})
            UNION ALL FROM {self.table} WHERE sha256 IS NULL AND run = $run""",
            run=run,
        )
        if len(self._parts) > 1 or len(kept) < len(self.table):
            spent = list(self._parts)
            self._write(kept)
            self._folder.delete_all(spent)

    def _read(self, file: Location) -> None:
        try:
            with file.opened(self.table.database.folder) as stream:
                slices = parquet_slices(stream)
                about = attributes(next(slices).schema)
                check_format(str(file), about.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
                for rows in slices if about == self._about else ():
                    self.table.append(rows)
        except (MissingError, CorruptError):
            log.warning(f"{file} is damaged, so the files whose hashes it had are read again.")

    def _write(self, part: Table) -> None:
        schema = with_attributes(SCHEMA.empty_table(), self._about).schema
        draft = write_parquet(part.database.new_file(), schema, (rows.cast(SCHEMA) for rows in part.slices()))
        self._parts.append(f"{uuid.uuid4().hex}.parquet")
        self._confirm_lease()
        (self._folder / self._parts[-1]).upload(draft)
        draft.unlink()
        part.drop()
