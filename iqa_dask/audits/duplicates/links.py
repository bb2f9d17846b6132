"""Names that lead to one file. Deleting such a name frees nothing, and deleting its target breaks the link."""

import os
import stat
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.corpus import Corpus, file_of
from iqa_dask.storage.database import Table
from iqa_dask.tables import TEXT, from_rows

_FACTS = pa.schema({"row": pa.int64(), "file": TEXT, "is_symbolic": pa.bool_(), "has_hard_links": pa.bool_()})
_AT_ONCE = 20_000


def link_facts(corpus: Corpus, rows: str) -> Table:
    """`rows` is SQL for some `row` numbers. Those with the same `file` are names of one file."""
    listed = corpus.database.keep(
        "looked_at",
        f"""SELECT rowid AS row, image_path, image_size, image_stamp, image_at FROM {corpus.rows}
        WHERE rowid IN ({rows})""",
    )

    def slices() -> Iterator[pa.Table]:
        for piece in listed.slices(size=_AT_ONCE):
            yield from_rows(((row["row"], *_facts(corpus, row)) for row in piece.to_pylist()), _FACTS)

    facts = corpus.database.load("links", _FACTS, slices())
    listed.drop()
    return facts


def _facts(corpus: Corpus, row: Mapping[str, Any]) -> tuple[str, bool, bool]:
    own = f"row {row['row']}"
    if (location := corpus.reader.location(file_of(row, "image"))) is None:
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
