"""Taking what an audit last saw of some files as good, by editing what it remembers."""

from collections.abc import Sequence

from iqa_dask.audits.baseline import Baseline
from iqa_dask.database.connection import Table

_NAMES_IT = "image = name OR starts_with(image, rtrim(name, '/') || '/')"  # the file, or a folder above it


def first_unknown(names: Table, baselines: Sequence[Baseline]) -> str | None:
    """Return one of the names that is no file or folder of any baseline, or None if all are known."""
    images = " UNION ALL ".join(f"SELECT image FROM {baseline.table}" for baseline in baselines)
    known = f"FROM ({images}) WHERE {_NAMES_IT}" if images else "SELECT 1 WHERE false"
    name: str | None = names.database.fetch_value(f"SELECT name FROM {names} WHERE NOT EXISTS ({known}) LIMIT 1")
    return name


def accept_files(baseline: Baseline, names: Table | None) -> tuple[Baseline, dict[str, int]]:
    """End the corruption or conflict of the named files, or of all, and forget those that have gone.

    Return the new baseline, and how many files were `accepted` and `forgotten`.
    """
    database = baseline.table.database
    is_named = "true" if names is None else f"EXISTS (FROM {names} WHERE {_NAMES_IT})"
    marked = f"""(
        SELECT *, coalesce(corrupted_since, absent_since, nullif(conflict, 'accepted')) IS NOT NULL AND {is_named}
            AS is_accepted
        FROM {baseline.table}
    )"""
    (counts,) = database.fetch_rows(
        f"""SELECT count(*) FILTER (absent_since IS NULL) AS accepted, count(absent_since) AS forgotten
        FROM {marked} WHERE is_accepted"""
    )
    table = database.create_table_as(
        "baseline",
        f"""SELECT * EXCLUDE (is_accepted) REPLACE (
            CASE WHEN NOT is_accepted THEN corrupted_since END AS corrupted_since,
            CASE WHEN NOT is_accepted THEN good_sha256 END AS good_sha256,
            if(is_accepted AND conflict IS NOT NULL, 'accepted', conflict) AS conflict
        )
        FROM {marked} WHERE NOT (is_accepted AND absent_since IS NOT NULL)""",
    )
    return Baseline(table, baseline.identity), counts
