"""A corpus: one row for each image, and a reader that workers use to fetch them."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.corpus.listing import FolderListing
from iqa_dask.database.connection import Database, Table
from iqa_dask.database.spool import Spool
from iqa_dask.errors import ONCE, RowError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, mask, numbers

SIDES = ("image", "reference")
SAMPLE_KEY = "shard:key"  # a carried column that results show as `key`, which a plan uses for its own
CODED_BYTES = "manifest:bytes"  # a carried column that results show as `bytes`, in place of the size of the file
FILES = pa.schema(
    {
        "name": TEXT,  # which is shown
        "path": TEXT,  # which is read
        "size": pa.int64(),
        "stamp": pa.int64(),
        "at": pa.int64(),  # a position inside a store
        "status": TEXT,  # where the listing already tells that it cannot be read
        "problem": TEXT,
        "archived": pa.bool_(),
    }
)
"""One side of a corpus."""

FILE_COLUMNS = {side: tuple(f"{side}_{part}" for part in ("path", "size", "stamp", "at")) for side in SIDES}
"""The columns of a corpus from which `file_of` makes the `File` of a side."""

_WITNESSES = 8
_COMPRESSED = r"(?i)\.(jpe?g|jfif|webp|avif|hei[cf]|jxl|jp2)$"


class File(NamedTuple):
    path: str
    size: int
    stamp: int
    at: int
    side: str


Read = Callable[[File], bytes | Array]


class Reader:
    """Travels to the workers, so it holds addresses and nothing else."""

    rows_are_positions: ClassVar[bool] = False  # as in pixel arrays, whose names are only labels

    def root(self, side: str) -> Location:
        raise NotImplementedError

    def session(self, files: Sequence[File]) -> Read:
        """Return a function, safe in threads, that reads the files of one batch and shares what they share."""
        raise NotImplementedError

    def identity(self, file: File) -> Hashable:
        """Return a value that is equal for files that one read serves."""
        return file

    def witness(self, file: File) -> Location:
        """Name an object that a worker must be able to see."""
        raise NotImplementedError

    def location(self, file: File) -> Location | None:
        """Return where a file is, if it is a file of its own."""
        return None

    def pixels(self, rows: pa.Table) -> Array:
        """Guess each row's pixels, to size batches before any header is read."""
        compressed = mask(pc.match_substring_regex(rows["image"], _COMPRESSED))
        return np.asarray(numbers(rows["image_size"], 0) * np.where(compressed, 5.0, 0.7))

    def units(self, rows: pa.Table) -> Array | None:
        """Give equal numbers to the rows that share a chunk. Return None if rows share none."""
        return None


class Listing(Protocol):
    """A source whose listing goes on in the background."""

    @property
    def count(self) -> int: ...

    def wait(self, seconds: float | None) -> bool:
        """Wait up to so long, and tell whether it has ended. Raise if it failed."""

    def corpus(self) -> "Corpus":
        """Make a corpus of the files so far."""


@dataclass
class Corpus:
    """`rows` has the columns of `build_rows`, and `carried` a manifest's other columns, row for row."""

    rows: Table
    reader: Reader
    has_references: bool
    carried: Spool | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    unused_references: Table | None = None
    has_unique_names: bool = False
    is_in_scope: Callable[[str], bool] | None = None  # whether a file of this name would have been listed
    unfinished: Listing | None = None  # that is still going on, so that `rows` has only the files so far
    match: str | None = None  # the pattern that paired it
    folder_listing: FolderListing | None = None  # which knows what else lies among the images

    @property
    def database(self) -> Database:
        return self.rows.database

    @property
    def is_complete(self) -> bool:
        """Tell whether `rows` has every image of the source."""
        return self.unfinished is None

    def witnesses(self) -> list[list[Location]]:
        """Pick, for each side, a few objects from all over the corpus, which workers must be able to see."""
        found, step = [], len(self.rows) // _WITNESSES + 1
        for side, verdict in zip(SIDES, ("status", "pair_status"), strict=True):
            sample = self.database.fetch_rows(
                f"""SELECT min(rowid) AS row FROM {self.rows}
                WHERE {side}_path IS NOT NULL AND {verdict} IS NULL AND archived IS NOT TRUE
                GROUP BY rowid // $step""",
                step=step,
            )
            rows = self.rows.take([one["row"] for one in sample]).to_pylist()
            found.append([self.reader.witness(file_of(row, side)) for row in rows])
        return found


def files_table(count: int, **columns: Any) -> pa.Table:
    return pa.table([columns.get(field.name, pa.nulls(count, field.type)) for field in FILES], schema=FILES)


def build_rows(
    database: Database, joined_files: str, unpaired: str = "NULL", remark: str = "NULL", order: str = ""
) -> Table:
    """Build a corpus's rows, from SQL that joins the files `image` and `reference`.

    `unpaired` is the reason where there is no reference. A `pair_reason` without a `pair_status` is a `remark` on the
    choice of reference.
    """
    sides = ", ".join(
        f"""{side}.name AS {side}, {side}.path AS {side}_path, {side}.size AS {side}_size,
        {side}.stamp AS {side}_stamp, {side}."at" AS {side}_at"""
        for side in SIDES
    )
    return database.create_table_as(
        "corpus",
        f"""SELECT {sides},
            image.status, image.problem AS reason,
            CASE WHEN {unpaired} IS NOT NULL THEN 'unpaired' ELSE reference.status END AS pair_status,
            coalesce({unpaired}, 'Reference: ' || reference.problem, {remark}) AS pair_reason,
            image.archived OR reference.archived AS archived
        FROM {joined_files} {order}""",
    )


def without_references(database: Database, images: str, order: str = "") -> Table:
    nothing = database.create_table("nothing", FILES)
    return build_rows(database, f"{images} AS image LEFT JOIN {nothing} AS reference ON false", order=order)


def file_of(row: Mapping[str, Any], side: str) -> File:
    return File(row[f"{side}_path"], row[f"{side}_size"], row[f"{side}_stamp"], row[f"{side}_at"] or 0, side)


def changed() -> RowError:
    return RowError("unavailable", "The file changed after it was listed; run the same command again.", ONCE)
