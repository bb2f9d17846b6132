"""Names that lead to one file. Deleting such a name frees nothing, and deleting its target breaks the link."""

import os
import stat
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader, file_of
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows
from iqa_dask.tables import TEXT, from_rows

_FACTS = pa.schema({"row": pa.int64(), "file": TEXT, "is_symbolic": pa.bool_(), "has_hard_links": pa.bool_()})
_ROWS_PER_SLICE = 20_000


def link_facts(rows: ScoredRows, reader: Reader, chosen: Table) -> Table:
    """Look up the links of the `chosen` rows. Those with the same `file` are names of one file."""
    listed = rows.database.create_table_as(
        "looked_at",
        f"FROM {rows.select('row', *FILE_COLUMNS['image'])} WHERE row IN (SELECT row FROM {chosen})",
    )

    def slices() -> Iterator[pa.Table]:
        for piece in listed.slices(size=_ROWS_PER_SLICE):
            yield from_rows(((row["row"], *_facts(reader, row)) for row in piece.to_pylist()), _FACTS)

    facts = rows.database.from_slices("links", _FACTS, slices())
    listed.drop()
    return facts


def _facts(reader: Reader, row: Mapping[str, Any]) -> tuple[str, bool, bool]:
    own = f"row {row['row']}"
    if (location := reader.location(file_of(row, "image"))) is None:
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
