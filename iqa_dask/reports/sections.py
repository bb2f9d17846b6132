"""The tables and charts of a report, each bounded in size however large the corpus is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.findings_table import count_findings
from iqa_dask.database.connection import Table
from iqa_dask.reports.rate_plot import rate_plot
from iqa_dask.results.grouping import Grouping
from iqa_dask.results.groups import Groups
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.table import ResultsTable

_MAX_FAILED_ROWS = 400
_MAX_ROWS_PER_FINDING = 100  # so that a flood of new files hides no other finding
_MAX_FOLDERS = 25
_MAX_SETTINGS = 60
_MAX_RUNS = 400
_BARS = 20


@dataclass(frozen=True)
class Excerpt:
    """The first rows of a table, and how many it has."""

    rows: list[dict[str, Any]]
    total: int


def findings(table: Table, section: str) -> Excerpt:
    """Take some of each finding that is declared for this section."""
    # A graver finding stands for `changed` or `removed` too.
    of_one_kind = f"""FROM {table} WHERE finding = $name AND NOT (finding IN ('changed', 'removed') AND image IN (
        SELECT image FROM {table} WHERE finding IN ('newly_corrupted', 'newly_damaged', 'worse', 'lost')
    ))"""
    counts = count_findings(table)
    occurring = [finding for finding in FINDINGS if finding.section == section and counts[finding.name]]
    rows = []
    total = 0
    for finding in sorted(occurring, key=lambda finding: finding.is_in_digest and not finding.predicate):
        first_rows = f"{of_one_kind} ORDER BY rowid LIMIT {_MAX_ROWS_PER_FINDING}"
        rows += table.database.fetch_rows(first_rows, name=finding.name)
        total += table.database.fetch_value(f"SELECT count(*) {of_one_kind}", name=finding.name)
    return Excerpt(rows, total)


def failed_rows(rows: ScoredRows) -> Excerpt:
    """Take the first rows without a full score, the damaged ones before the others."""
    first = rows.database.fetch_rows(
        f"""FROM {rows.select("row", "image", "status", "reason")} WHERE status <> 'ok'
        ORDER BY status <> 'damaged', row LIMIT {_MAX_FAILED_ROWS}"""
    )
    return Excerpt(first, rows.count("status <> 'ok'"))


def histogram(rows: ScoredRows) -> list[dict[str, Any]]:
    """Count the grades into bars."""
    threshold = rows.plan.grading.threshold
    finite = f"FROM {rows.select('grade')} WHERE isfinite(grade)"
    (extremes,) = rows.database.fetch_rows(f"SELECT min(grade) AS low, max(grade) AS high {finite}")
    if extremes["low"] is None:
        return []
    # Grades that have a threshold are on the scale of 100, so that one run's chart compares with another's.
    low, high = (0, 100) if threshold is not None else (extremes["low"], extremes["high"])
    if low == high:
        low, high = low - 0.5, high + 0.5
    width = (high - low) / _BARS
    found = rows.database.fetch_rows(
        f"""SELECT least(greatest(floor((grade - $low) / $width), 0), {_BARS - 1}) AS bar, count(*) AS count
        {finite} GROUP BY bar""",
        low=low,
        width=width,
    )
    heights = {int(one["bar"]): one["count"] for one in found}
    poor_below = -math.inf if threshold is None else threshold
    return [
        {
            "low": low + bar * width,
            "high": low + (bar + 1) * width,
            "count": heights.get(bar, 0),
            "share": heights.get(bar, 0) / max(heights.values()),
            "poor": low + (bar + 0.5) * width < poor_below,
        }
        for bar in range(_BARS)
    ]


def worst_folders(rows: ScoredRows) -> list[dict[str, Any]]:
    """Rank the folders by their poor and damaged images. A corpus of one folder gets no table."""
    worst_first = "mean" if rows.plan.grading.higher_is_better else "mean DESC"
    folders = rows.database.fetch_rows(
        f"""SELECT regexp_replace(image, '/?[^/]*$', '') AS folder, count(*) AS images, count(*) OVER () AS folders,
            count(*) FILTER (poor) AS poor_images, count(*) FILTER (status = 'damaged') AS damaged,
            avg(grade) FILTER (isfinite(grade)) AS mean
        FROM {rows.select("image", "status", "grade", "poor")} GROUP BY folder
        ORDER BY poor_images + damaged DESC, {worst_first}, folder LIMIT {_MAX_FOLDERS}"""
    )
    return folders if len(folders) > 1 else []


def encoder_settings(rows: ScoredRows) -> dict[str, Any] | None:
    """Compare copies by what seems to tell an encoder's settings apart, or by format if that makes too many groups."""
    table = ResultsTable(rows)
    grading = rows.plan.grading
    of_codecs = [title for title in ("codec", "q", "quality", "setting") if title in table.schema.names][:2]
    for by in (of_codecs if "codec" in of_codecs else (), ("format",)):
        groups = Groups(table, Grouping(table.schema, by))
        if len(groups) <= _MAX_SETTINGS:
            summary = groups.summary()
            # The plot is of the metric's own scores, on which a threshold of predicted opinion has no place.
            threshold = None if grading.curves else grading.threshold
            higher_is_better = summary["metrics"][grading.metric] == "higher"
            return summary | {"plot": rate_plot(summary["groups"], grading.metric, higher_is_better, threshold)}
    return None


def trend(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Take the last runs. One at which the threshold changed has the `earlier_threshold`."""
    points = []
    threshold: float | None = None
    changes = 0
    for point in summary["trend"][-_MAX_RUNS:]:
        stated = point.get("poor_below")  # which early releases did not record
        earlier = threshold if stated not in (None, threshold) else None
        changes += earlier is not None
        points.append(point | {"poor_below": stated, "earlier_threshold": earlier, "threshold_changes": changes})
        threshold = threshold if stated is None else stated
    return points
