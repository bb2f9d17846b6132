"""Subtracting what is done: the rows of a run that must be read."""

from iqa_dask.corpus.corpus import FILE_COLUMNS, SIDES, Corpus
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows


def rows_to_read(corpus: Corpus, rows: ScoredRows, rereads: Table | None) -> Table:
    """Select the rows that are not done, and those in `rereads`, each as a `Row` of the engine."""
    candidates = rows.select(
        *("row", "is_done", "files", "state", "needs", "archived", *SIDES),
        *FILE_COLUMNS["image"],
        *FILE_COLUMNS["reference"],
        pair_status="listed_pair_status",
        known_sha256="sha256",
        known_reference_sha256="reference_sha256",
    )
    keys, identity = rows.select("row", "files", "state"), "files, state"
    if (fields := rows.fields) is not None:
        candidates = f"(FROM {candidates} JOIN (SELECT rowid AS row, * FROM {fields}) USING (row))"
        keys, identity = candidates, "files, state, fields_digest"
    conditions = ["NOT is_done" if rereads is None else f"(NOT is_done OR row IN (FROM {rereads}))"]
    if not corpus.has_unique_names:
        # A manifest may name a pair twice, and one record serves both rows.
        conditions.append(f"row NOT IN (SELECT row FROM {keys} QUALIFY row > min(row) OVER (PARTITION BY {identity}))")
    # The copies of a reference lie together, so that it is read once; unless a store's own order matters more.
    by_reference = corpus.has_references and corpus.reader.units(corpus.rows.slice(0, 0)) is None
    return rows.database.create_table_as(
        "pending",
        f"""SELECT * EXCLUDE (row, is_done) FROM {candidates} WHERE {" AND ".join(conditions)}
        ORDER BY {"reference_path, row" if by_reference else "row"}""",
    )


def split_off_archived(pending: Table) -> tuple[Table, Table | None]:
    """Return the rows that can be read, and the keys of any that are in cold storage."""
    database = pending.database
    if not database.fetch_value(f"SELECT count(*) FROM {pending} WHERE archived"):
        return pending, None
    readable = database.create_table_as("pending", f"FROM {pending} WHERE archived IS NOT TRUE")
    archived = database.create_table_as("archived", f"SELECT files, state FROM {pending} WHERE archived")
    pending.drop()
    return readable, archived
