"""`accept`: take what an audit last saw of some files as good."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.history import FILES, MASTERS, History
from iqa_dask.errors import UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.database import Table, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import TEXT

log = logging.getLogger(__name__)


def accept(
    audits: Where,
    images: str | Sequence[str] = (),
    *,
    all: bool = False,
    out_options: Mapping[str, Any] | None = None,
    scratch: Where | None = None,
    driver_memory: str | int | None = None,
) -> dict[str, int]:
    """End the findings `corrupted` and `vanished` for these images or folders, named as in the audit's table.

    The content that the last audit saw becomes the good one. Returns how many files were `accepted` so, and how many
    that have gone were `forgotten`.
    """
    names = [images] if isinstance(images, str) else list(images)
    if bool(names) == all:
        raise UsageError("Name the images to accept, or give --all; not both.")
    folder = ResultsFolder.find(Location.of(audits, out_options))
    history = History(folder.location)
    with open_database(scratch, driver_memory) as database, folder.writing() as lease:
        if (latest := history.previous()) is None:
            raise UsageError(f"{folder.location} holds no finished audit; run one first.")
        baselines = {name: found for name in (FILES, MASTERS) if (found := history.baseline(database, latest, name))}
        given = database.hold("given", pa.table({"name": pa.array(names, TEXT)}))
        _check_known(given, list(baselines.values()), folder.location)
        tally = {"accepted": 0, "forgotten": 0}
        for name, baseline in baselines.items():
            is_named = "true" if all else f"EXISTS (FROM {given} WHERE {_NAMES_IT})"
            (counts,) = database.rows(
                f"""SELECT count(*) FILTER (corrupted_since IS NOT NULL AND absent_since IS NULL) AS accepted,
                    count(absent_since) AS forgotten
                FROM {baseline.table} WHERE coalesce(corrupted_since, absent_since) IS NOT NULL AND {is_named}"""
            )
            if any(counts.values()):
                lease.confirm()
                history.remember(latest["run"], name, _without_findings(baseline, is_named))
            tally = {kind: tally[kind] + counts[kind] for kind in tally}
    return tally


_NAMES_IT = "image = name OR starts_with(image, rtrim(name, '/') || '/')"


def _check_known(given: Table, baselines: list[Baseline], audits: Location) -> None:
    every_image = (
        " UNION ALL ".join(f"SELECT image FROM {baseline.table}" for baseline in baselines) or "SELECT '' AS image"
    )
    stranger = given.database.value(
        f"SELECT name FROM {given} WHERE NOT EXISTS (FROM ({every_image}) WHERE {_NAMES_IT}) LIMIT 1"
    )
    if stranger is not None:
        raise UsageError(f"The audit in {audits} knows no '{stranger}'; name it as findings.csv does.")


def _without_findings(baseline: Baseline, is_named: str) -> Baseline:
    table = baseline.table.database.keep(
        "baseline",
        f"""WITH marked AS (
            SELECT *, coalesce(corrupted_since, absent_since) IS NOT NULL AND {is_named} AS is_accepted
            FROM {baseline.table}
        )
        SELECT * EXCLUDE (is_accepted) REPLACE (
            CASE WHEN NOT is_accepted THEN corrupted_since END AS corrupted_since,
            CASE WHEN NOT is_accepted THEN good_sha256 END AS good_sha256
        )
        FROM marked WHERE NOT (is_accepted AND absent_since IS NOT NULL)""",
    )
    return Baseline(table, baseline.identity)
