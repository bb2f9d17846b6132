"""The scored rows in a few figures."""

from typing import Any

import numpy as np

from iqa_dask.database.connection import Database
from iqa_dask.results.columns import STATUSES
from iqa_dask.results.rows import ScoredRows

PERCENTILES = {"min": 0, "p5": 5, "median": 50, "p95": 95, "max": 100}
ROW_COUNTS = ("total", "poor", *STATUSES)
_REASONS_PER_STATUS = 5


def count_statuses(rows: ScoredRows) -> dict[str, int]:
    """Count the statuses that occur among the rows that are done, commonest first."""
    found = rows.database.fetch_rows(
        f"""SELECT status, count(*) AS count FROM {rows.select("status", "is_done")} WHERE is_done
        GROUP BY status ORDER BY count DESC, status"""
    )
    return {one["status"]: one["count"] for one in found}


def count_other_kinds(rows: ScoredRows) -> dict[str, int]:
    """Count the images of each kind that is not judged, such as screenshots, commonest first."""
    found = rows.database.fetch_rows(
        f"""SELECT other_kind, count(*) AS count FROM {rows.select("other_kind")} WHERE other_kind IS NOT NULL
        GROUP BY other_kind ORDER BY count DESC, other_kind"""
    )
    return {one["other_kind"]: one["count"] for one in found}


def count_rows(rows: ScoredRows) -> dict[str, int]:
    """Give each of `ROW_COUNTS`, even if it is zero, and the kinds that are not judged."""
    counts = dict.fromkeys(ROW_COUNTS, 0) | {"total": len(rows), "poor": rows.count("poor")}
    return counts | count_statuses(rows) | count_other_kinds(rows)


def commonest_reasons(rows: ScoredRows) -> list[dict[str, Any]]:
    """Find a few reasons for each status, each with an image that has it."""
    return rows.database.fetch_rows(
        f"""WITH commonest AS (
            SELECT status, reason, count(*) AS count, min(row) AS row
            FROM {rows.select("row", "status", "reason", "is_done")}
            WHERE is_done AND status <> 'ok' GROUP BY status, reason
            QUALIFY row_number() OVER (PARTITION BY status ORDER BY count DESC, reason) <= $most
        )
        SELECT status, reason, count, image AS example
        FROM commonest JOIN {rows.select("row", "image")} USING (row) ORDER BY status, count DESC, reason""",
        most=_REASONS_PER_STATUS,
    )


def worst_rows(rows: ScoredRows, count: int, *names: str) -> list[dict[str, Any]]:
    """Read some columns of the rows with the worst grades, the worst first."""
    order = "grade" if rows.plan.grading.higher_is_better else "grade DESC"
    worst = rows.database.fetch_rows(
        f"SELECT row FROM {rows.select('row', 'grade')} WHERE grade IS NOT NULL ORDER BY {order}, row LIMIT $count",
        count=count,
    )
    return list(rows.take([one["row"] for one in worst], *names).to_pylist())


def distribution(database: Database, source: object, value: str) -> dict[str, float]:
    """Find the `PERCENTILES` of an expression. Each is a value that occurs, so that an infinite PSNR does no harm."""
    # Sorting can spill to disk, and DuckDB's own quantiles cannot.
    in_order = database.create_table_as(
        "sorted", f"SELECT {value} AS value FROM {source} WHERE NOT isnan({value}) ORDER BY 1"
    )
    count = len(in_order)
    positions = [round((count - 1) * percent / 100) for percent in PERCENTILES.values()]
    figures = in_order.take(positions)["value"].to_pylist() if count else [np.nan] * len(positions)
    in_order.drop()
    return {"n": count, **dict(zip(PERCENTILES, figures, strict=True))}


def grade_distribution(rows: ScoredRows) -> dict[str, float]:
    return distribution(rows.database, rows.select("grade"), "grade")


def score_distributions(rows: ScoredRows) -> dict[str, dict[str, Any]]:
    """Give each score's distribution, together with its metric's attributes."""
    about = {metric.name: metric.attributes for metric in rows.plan.metrics}
    return {
        name: about[name] | distribution(rows.database, rows.select(score=column), "score")
        for name, column in rows.scores.items()
    }


def model_names(rows: ScoredRows) -> dict[str, str]:
    """Name the model that was used, for each metric that has more than one."""
    return {metric.name: metric.attributes["model"] for metric in rows.plan.metrics if "model" in metric.attributes}


def median_pixels(database: Database, sizes: object) -> float:
    """Find the median of width times height in a table or a subquery, or 0 if no size is known."""
    median = distribution(database, sizes, "nullif(width::DOUBLE * height, 0)")["median"]
    return 0.0 if np.isnan(median) else median
