"""What speaks for keeping a file, apart from its content: its links, its surroundings, and its past."""

import logging
import os
import stat
from collections.abc import Iterator, Sequence

import pyarrow as pa

from iqa_dask.audits.duplicates.preference import IS_IN_TRASH, preference
from iqa_dask.audits.protection import PROTECTED, UNSEEN, Globs, Surroundings
from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader, file_of
from iqa_dask.corpus.files import FileReader
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, from_rows
from iqa_dask.text import counted

_FACTS = pa.schema(
    {"row": pa.int64(), "file": TEXT, "is_symbolic": pa.bool_(), "has_hard_links": pa.bool_(), "must_stay": TEXT}
)
_ROWS_PER_SLICE = 20_000
log = logging.getLogger(__name__)


class Standings:
    def __init__(self, rows: ScoredRows, reader: Reader, present: Table, protect: Sequence[str]) -> None:
        self._rows = rows
        self._reader = reader
        self._present = present
        self._protect = protect
        self._protected = Globs(protect)
        self._surroundings = Surroundings()
        self._unseen = 0
        # The stamp of a shard's member is a hash.
        self.preference = preference(has_dates=isinstance(reader, FileReader) and reader.root("image").is_local)

    def of(self, chosen: Table) -> Table:
        """Look up the `chosen` rows, for `preference` to order.

        Those with the same `file` are names of one file. `must_stay` says why a file is never waste, if it is not.
        """
        database = self._rows.database
        listed = database.create_table_as(
            "looked_at",
            f"""FROM {self._rows.select("row", "image", *FILE_COLUMNS["image"])}
            WHERE row IN (SELECT row FROM {chosen}) ORDER BY image_path""",
        )
        facts = database.from_slices("facts", _FACTS, map(self._facts, listed.slices(size=_ROWS_PER_SLICE)))
        standings = database.create_table_as(
            "standings",
            f"""SELECT facts.*, image, stamp, sha256, read_error, was_known, {IS_IN_TRASH} AS is_in_trash,
                coalesce(was_is_keeper, false) AS was_keeper,
                has_hard_links OR count(*) OVER (PARTITION BY sha256, file) > 1 AS is_linked
            FROM {facts} AS facts JOIN {self._present} USING (row)""",
        )
        listed.drop()
        facts.drop()
        return standings

    def warn_of_gaps(self) -> None:
        """Tell of folders that could not be looked into, and of each glob that protects nothing."""
        if self._unseen:
            log.warning(f"{counted(self._unseen, 'possible copy is', 'possible copies are')} kept, since {UNSEEN}.")
        for glob in self._protect:
            globs = Globs([glob])
            if not any(globs.cover(name, file) for name, file in self._every_file()):
                log.warning(f"--protect '{glob}' matches no image, so it protects nothing.")

    def _every_file(self) -> Iterator[tuple[str, Location | None]]:
        database = self._rows.database
        listed = database.create_table_as("listed", f"FROM {self._rows.select('image', *FILE_COLUMNS['image'])}")
        try:
            for piece in listed.slices(size=_ROWS_PER_SLICE):
                yield from ((row["image"], self._reader.location(file_of(row, "image"))) for row in piece.to_pylist())
        finally:
            listed.drop()

    def _facts(self, piece: pa.Table) -> pa.Table:
        rows = piece.to_pylist()
        files = {row["row"]: file for row in rows if (file := self._reader.location(file_of(row, "image")))}
        reasons = self._surroundings.reasons_to_stay(files)
        if self._protect:
            named = (row["row"] for row in rows if self._protected.cover(row["image"], files.get(row["row"])))
            reasons |= dict.fromkeys(named, PROTECTED)
        self._unseen += sum(reason == UNSEEN for reason in reasons.values())
        numbers = (row["row"] for row in rows)
        return from_rows(((row, *_links(row, files.get(row)), reasons.get(row, "")) for row in numbers), _FACTS)


def _links(row: int, location: Location | None) -> tuple[str, bool, bool]:
    """Find which file a name leads to. Deleting a link frees nothing, and deleting its target breaks the link."""
    own = f"row {row}"
    if location is None:
        return own, False, False
    if not location.is_local:
        return ascii(location.url), False, False
    try:
        entry, target = os.lstat(location.path), os.stat(location.path)  # noqa: PTH116  (a Path costs more than the call)
    except OSError:  # it has just gone, so it can neither be kept nor be waste
        return own, True, False
    # Inode numbers repeat on SMB and FUSE, so one that claims a single name is known by its resolved path instead.
    has_hard_links = target.st_nlink > 1
    file = f"{target.st_dev} {target.st_ino}" if has_hard_links else ascii(os.path.realpath(location.path))
    return file, stat.S_ISLNK(entry.st_mode), has_hard_links
