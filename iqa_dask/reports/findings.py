"""The page of an audit or a scoring job."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iqa_dask.reports.attention import attention
from iqa_dask.reports.page import render
from iqa_dask.results.grades import Grades

SHOWN = 400  # rows of one table


@dataclass(frozen=True)
class Listing:
    """The first rows of a table, and how many it has."""

    rows: list[dict[str, Any]]
    total: int


def findings_page(*, counts: Mapping[str, int], grades: Grades, audit: Mapping[str, Any] | None, **parts: Any) -> bytes:
    sentences = attention(counts, audit, grades.threshold is not None)
    return render("findings.html", counts=counts, grades=grades, audit=audit, sentences=sentences, **parts)
