"""Taking what an audit last saw of some files as good, by editing what it remembers."""

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.losses import MIN_FILES_TO_VANISH, WHOLE_ARCHIVE
from iqa_dask.database.connection import Table
from iqa_dask.images.inventory.sketch import IDENTITY_BYTES


def accept_files(baseline: Baseline, names: Table | None) -> tuple[Baseline, dict[str, int]]:
    """End the corruption, conflict or doubt of the named files, or of all, and forget those that have gone.

    `names` is what `find_names` gives. Return the new baseline, and how many files were `accepted` and `forgotten`,
    and how many stay `damaged`.
    """
    database = baseline.table.database
    is_doubtful = "coalesce(is_doubtful AND octet_length(sketch) > 0, false)"
    has_finding = "coalesce(corrupted_since, absent_since, nullif(conflict, 'accepted')) IS NOT NULL"
    marked = f"""(
        SELECT *, is_named AND {is_doubtful} AS is_believed, is_believed OR (is_named AND {has_finding}) AS is_accepted
        FROM (SELECT *, {"true" if names is None else _is_named(baseline, names)} AS is_named FROM {baseline.table})
    )"""
    (counts,) = database.fetch_rows(
        f"""SELECT count(*) FILTER (is_accepted AND absent_since IS NULL) AS accepted,
            count(absent_since) AS forgotten,
            count(damaged_since) FILTER (NOT is_believed AND absent_since IS NULL) AS damaged
        FROM {marked} WHERE is_named"""
    )
    ended = [f"if(is_accepted, NULL, {name}) AS {name}" for name in ("corrupted_since", "good_sha256", "rot")]
    table = database.create_table_as(
        "baseline",
        f"""SELECT * EXCLUDE (is_named, is_believed, is_accepted) REPLACE (
            {", ".join(ended)},
            is_disputed AND NOT is_accepted AS is_disputed,
            if(is_accepted AND is_disputed, sha256, accepted_sha256) AS accepted_sha256,
            is_doubtful AND NOT is_believed AS is_doubtful,
            if(is_believed, NULL, damaged_since) AS damaged_since,
            if(is_believed, sketch[1:{IDENTITY_BYTES}], accepted_payload) AS accepted_payload,
            if(is_accepted AND conflict IS NOT NULL, 'accepted', conflict) AS conflict
        )
        FROM {marked} WHERE NOT (is_accepted AND absent_since IS NOT NULL)""",
    )
    return Baseline(table, baseline.identity), counts


def _is_named(baseline: Baseline, names: Table) -> str:
    """Write SQL for whether a row is named, or lies in a folder that is.

    To name a folder that has vanished is to accept that loss, and not whatever has rotted among the files that stay.
    """
    vanished = f"""SELECT vanished_with FROM {baseline.table} WHERE vanished_with <> ''
        GROUP BY ALL HAVING count(*) >= {MIN_FILES_TO_VANISH}"""
    folders = f"""(
        SELECT name, coalesce(nullif(name, ''), '{WHOLE_ARCHIVE}') IN ({vanished}) AS has_vanished
        FROM {names} WHERE name = '' OR ends_with(name, '/')
    )"""
    return f"""(image IN (SELECT name FROM {names}) OR EXISTS (
        FROM {folders} WHERE starts_with(image, name) AND (absent_since IS NOT NULL OR NOT has_vanished)
    ))"""
