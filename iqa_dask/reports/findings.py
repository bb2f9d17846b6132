"""The page of an audit or a scoring job."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.reports.attention import attention
from iqa_dask.reports.page import render
from iqa_dask.results.grades import Grades

SHOWN = 400  # rows of one table
_BARS = 20


@dataclass(frozen=True)
class Listing:
    """The first rows of a table, and how many it has."""

    rows: list[dict[str, Any]]
    total: int

    @classmethod
    def of(cls, table: pa.Table) -> "Listing":
        return cls(table[:SHOWN].to_pylist(), len(table))


def findings_page(*, counts: Mapping[str, int], grades: Grades, audit: Mapping[str, Any] | None, **parts: Any) -> bytes:
    sentences = attention(counts, audit, grades.threshold is not None)
    return render(
        "findings.html", counts=counts, grades=grades, audit=audit, sentences=sentences, bars=_bars(grades), **parts
    )


def _bars(grades: Grades) -> list[dict[str, Any]]:
    values = grades.values[np.isfinite(grades.values)]
    if not len(values):
        return []
    heights, edges = np.histogram(values, _BARS, None if grades.threshold is None else (0, 100))
    limit = -np.inf if grades.threshold is None else grades.threshold
    return [
        {
            "low": low,
            "high": high,
            "count": int(count),
            "share": count / heights.max(),
            "poor": (low + high) / 2 < limit,
        }
        for low, high, count in zip(edges, edges[1:], heights, strict=False)
    ]
