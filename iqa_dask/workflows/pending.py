"""Subtracting what is done: the rows of a run that must be read, or scored again from stored features."""

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.results.state import State, column_of
from iqa_dask.storage.database import Table


def rows_to_read(corpus: Corpus, state: State, reread: Table | None) -> Table:
    """Each a `Row` of the engine. The copies of a reference lie together, so that it is read once."""
    plan = state.plan.rows
    is_wanted = "needs <> 0" if reread is None else f"(needs <> 0 OR row IN (FROM {reread}))"
    # A manifest may name a pair twice.
    repeats = f"SELECT rowid FROM {plan} QUALIFY rowid > min(rowid) OVER (PARTITION BY files, state)"
    is_first = "true" if corpus.has_unique_names else f"row NOT IN ({repeats})"
    by_reference = corpus.has_references and corpus.reader.units(corpus.rows.slice(0, 0)) is None
    return corpus.database.keep(
        "pending",
        f"""SELECT listed.* EXCLUDE (status, reason, pair_status, pair_reason),
            plan.files, plan.state, plan.pair_status, needs, sha256 AS known, reference_sha256 AS known_reference
        FROM {corpus.rows} AS listed POSITIONAL JOIN {plan} AS plan POSITIONAL JOIN {state.table}
        WHERE {is_wanted} AND {is_first}
        ORDER BY {"reference_path, row" if by_reference else "row"}""",
    )


def split_off_archived(pending: Table) -> tuple[Table, Table | None]:
    """The rows that can be read, and any in cold storage."""
    database = pending.database
    if not database.value(f"SELECT count(*) FROM {pending} WHERE archived"):
        return pending, None
    readable = database.keep("pending", f"FROM {pending} WHERE archived IS NOT TRUE")
    archived = database.keep("archived", f"SELECT files, state FROM {pending} WHERE archived")
    pending.drop()
    return readable, archived


def stored_features(state: State, place: int) -> Table:
    """Of rows that lack the score of the metric at this place, with the fields that such a score inherits."""
    features = column_of(place, "features")
    return state.database.keep(
        "features",
        f"""SELECT files, state, {column_of(place, "depends")} AS depends, checked, sha256, {features} AS features
        FROM {state.table} POSITIONAL JOIN {state.plan.rows}
        WHERE needs & {1 << place} <> 0 AND {features} IS NOT NULL""",
    )
