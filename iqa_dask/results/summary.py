"""A table in a few figures."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.results.limits import STATUSES
from iqa_dask.tables import among, counts, numbers

PERCENTILES = {"min": 0, "p5": 5, "median": 50, "p95": 95, "max": 100}
_REASONS = 5


def status_counts(table: pa.Table) -> dict[str, int]:
    """Of every status, whether it occurs or not."""
    return dict.fromkeys(STATUSES, 0) | counts(table["status"])


def commonest_reasons(table: pa.Table) -> list[dict[str, Any]]:
    """A few for each status, each with an image that has it."""
    found = []
    for status in (status for status in counts(table["status"]) if status != "ok"):
        rows = table.select(["image", "reason"]).filter(among(table["status"], status))
        for reason, count in counts(rows["reason"], _REASONS).items():
            example = rows["image"][pc.index(rows["reason"], reason).as_py()].as_py()
            found.append({"status": status, "reason": reason, "count": count, "example": example})
    return found


def distribution(scores: Array) -> dict[str, float]:
    """Each figure is a score that occurs, so that an infinite PSNR does no harm."""
    known = scores[~np.isnan(scores)]
    figures = np.percentile(known, list(PERCENTILES.values()), method="nearest") if len(known) else [np.nan] * 5
    return {"n": len(known), **dict(zip(PERCENTILES, map(float, figures), strict=True))}


def typical_pixels(table: pa.Table) -> float:
    pixels = numbers(table["width"]).astype(float) * numbers(table["height"])
    return float(np.median(pixels[pixels > 0])) if pixels.any() else 0.0
