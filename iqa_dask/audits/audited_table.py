"""The table of results, with what an audit has found of each row."""

from collections.abc import Iterator

import pyarrow as pa

from iqa_dask.audits.history import History
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.database.connection import Database, SlicedTable
from iqa_dask.database.spool import Spool
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.tables import TEXT, side_by_side

_GROUP_COLUMNS = pa.schema({"group": pa.int64(), "keep": pa.bool_(), "copy_of": TEXT})


def audit_of(database: Database, folder: ResultsFolder) -> StoredAudit | None:
    """Load the last audit in a folder of results, if it has one."""
    history = History(folder.location)
    summary = history.previous()
    return StoredAudit.load(database, history, summary) if summary else None


def is_current(audit: StoredAudit, folder: ResultsFolder) -> bool:
    """Tell whether the table of results is the one that the audit made."""
    return bool(History.number_of(audit.summary["run"]) == folder.marker["run"])


def with_groups(table: SlicedTable, audit: StoredAudit) -> SlicedTable:
    """Add `group`, `keep` and `copy_of`, as `duplicates.csv` has them. An image in no group has `keep` true."""
    database = table.database
    if audit.duplicates is None:
        return table
    names = pa.schema({"image": TEXT})
    images = database.from_slices("images", names, (rows.select(["image"]).cast(names) for rows in table.slices()))
    groups = database.create_table_as(
        "groups",
        f"""SELECT "group", coalesce(keep, true) AS keep, coalesce(copy_of, '') AS copy_of
        FROM {images} AS own LEFT JOIN {audit.duplicates} USING (image) ORDER BY own.rowid""",
    )
    # A manifest may have carried a column of such a name, which programs may already read.
    titles = [f"audit_{name}" if name in table.schema.names else name for name in _GROUP_COLUMNS.names]

    def slices() -> Iterator[pa.Table]:
        start = 0
        yield side_by_side(table.schema.empty_table(), _GROUP_COLUMNS.empty_table().rename_columns(titles))
        for rows in table.slices():
            yield side_by_side(rows, groups.slice(start, start + len(rows)).cast(_GROUP_COLUMNS).rename_columns(titles))
            start += len(rows)

    joined = Spool.of(database, slices())
    images.drop()
    groups.drop()
    return joined
