"""Records that are known under other keys: the source has moved, or the first release keyed pixel arrays by label.

The last plan says which name had which key. A row with the same name, size and date or ETag may take over its records.
That is a likeness and no proof, so the caller compares contents first.
"""

from contextlib import suppress

import pyarrow as pa

from iqa_dask.corpus.corpus import FILE_COLUMNS, Corpus
from iqa_dask.database.connection import Table
from iqa_dask.errors import CorruptError
from iqa_dask.results.folder import PLAN, ResultsFolder
from iqa_dask.results.keys import RowKeys
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan
from iqa_dask.results.records import merge_key
from iqa_dask.storage.base import MissingError
from iqa_dask.tables import attributes, parquet_slices


def keys_may_differ(folder: ResultsFolder, corpus: Corpus) -> bool:
    """Tell whether the last plan's first row would get another key today."""
    with (
        suppress(MissingError, CorruptError, StopIteration),
        (folder.location / PLAN).opened(corpus.database.folder) as file,
    ):
        first: pa.Table = next(rows for rows in parquet_slices(file) if len(rows))
        about, row = attributes(first.schema), first.slice(0, 1).to_pylist()[0]
        if corpus.reader.rows_are_positions:
            is_keyed_by_label = not any(condition.startswith("decoder.") for condition in about["conditions"])
            return is_keyed_by_label or about["source"] != str(corpus.reader.root("image"))
        return bool(
            RowKeys(corpus.reader, corpus.has_references).files_half(row["image"], row["reference"]) != row["key"][:8]
        )
    return False


def likely_moves(last: Plan, plan: Plan, listing: Table, records: Table, by_position: bool) -> Table:
    """Select each `row` of the plan that may take over records, with their key, its own, its files and their hashes."""
    file_columns = ", ".join([*FILE_COLUMNS["image"], *FILE_COLUMNS["reference"]])
    same_row = "was.rowid = now.rowid"
    same_names = "was.image = now.image AND was.reference IS NOT DISTINCT FROM now.reference"
    return records.database.create_table_as(
        "moves",
        f"""WITH alike AS (
            -- Of rows that shared a key, only the first was scored.
            SELECT was.files AS old_files, was.state, min(now.rowid) AS row, arg_min(now.files, now.rowid) AS files
            FROM {last.rows} AS was JOIN {plan.rows} AS now
                ON was.state = now.state AND {same_row if by_position else same_names}
            WHERE was.files <> now.files
            GROUP BY was.files, was.state
        ),
        unambiguous AS (FROM alike QUALIFY count(*) OVER (PARTITION BY row) = 1),
        contents AS (
            SELECT files AS old_files, state, sha256, reference_sha256 FROM {records} WHERE sha256 IS NOT NULL
            QUALIFY row_number() OVER (PARTITION BY files, state ORDER BY run DESC, checked DESC) = 1
        )
        SELECT row, old_files, files, state, sha256, reference_sha256, {file_columns}
        FROM unambiguous JOIN contents USING (old_files, state) ANTI JOIN {records} USING (files, state)
        JOIN {listing} AS listed ON listed.rowid = row
        ORDER BY row""",
    )


def take_over(ledger: Ledger, moves: str) -> None:
    """Write the records again under their new keys. `moves` is SQL for some of the likely ones."""
    records = ledger.records
    renamed = records.database.create_table_as(
        "renamed",
        f"""SELECT record.* REPLACE (move.files AS files)
        FROM {records} AS record JOIN {moves} AS move ON record.files = move.old_files AND record.state = move.state
        ORDER BY record.rowid""",
    )
    schema = records.schema
    for rows in renamed.slices():
        ledger.write(merge_key(rows.rename_columns(schema.names).cast(schema)))
    renamed.drop()
