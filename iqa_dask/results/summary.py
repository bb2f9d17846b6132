"""A table in a few figures."""

from typing import Any

import numpy as np

from iqa_dask.results.limits import STATUSES
from iqa_dask.results.state import State
from iqa_dask.storage.database import Database

PERCENTILES = {"min": 0, "p5": 5, "median": 50, "p95": 95, "max": 100}
_REASONS = 5


def occurring_statuses(state: State) -> dict[str, int]:
    """Among the rows that are done, commonest first."""
    found = state.database.rows(
        f"""SELECT status, count(*) AS count FROM {state.table} WHERE needs = 0
        GROUP BY status ORDER BY count DESC, status"""
    )
    return {one["status"]: one["count"] for one in found}


def status_counts(state: State) -> dict[str, int]:
    """Of every status, whether it occurs or not."""
    return dict.fromkeys(STATUSES, 0) | occurring_statuses(state)


def commonest_reasons(state: State) -> list[dict[str, Any]]:
    """A few for each status, each with an image that has it."""
    return state.database.rows(
        f"""WITH commonest AS (
            SELECT status, reason, count(*) AS count, min(row) AS row FROM {state.table}
            WHERE needs = 0 AND status <> 'ok' GROUP BY status, reason
            QUALIFY row_number() OVER (PARTITION BY status ORDER BY count DESC, reason) <= $most
        )
        SELECT commonest.status, commonest.reason, count, image AS example
        FROM commonest JOIN {state.table} USING (row) ORDER BY commonest.status, count DESC, commonest.reason""",
        most=_REASONS,
    )


def distribution(database: Database, table: object, value: str) -> dict[str, float]:
    """Each figure is a value that occurs, so that an infinite PSNR does no harm.

    By sorting, which can spill to disk, as DuckDB's own quantiles cannot.
    """
    in_order = database.keep("sorted", f"SELECT {value} AS value FROM {table} WHERE NOT isnan({value}) ORDER BY 1")
    count = len(in_order)
    places = [round((count - 1) * percent / 100) for percent in PERCENTILES.values()]
    figures = in_order.take(places)["value"].to_pylist() if count else [np.nan] * len(places)
    in_order.drop()
    return {"n": count, **dict(zip(PERCENTILES, figures, strict=True))}


def score_distributions(state: State) -> dict[str, dict[str, Any]]:
    """With each metric's attributes."""
    return {
        metric.name: metric.attributes | distribution(state.database, state.table, f"score_{place}")
        for place, metric in enumerate(state.plan.shown_metrics)
    }


def typical_pixels(database: Database, table: object) -> float:
    median = distribution(database, table, "nullif(width::DOUBLE * height, 0)")["median"]
    return 0.0 if np.isnan(median) else median
