"""The page of an audit or a scoring job."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iqa_dask.reports.attention import attention, kinds_not_judged
from iqa_dask.reports.page import render
from iqa_dask.results.grades import Grades

SHOWN = 400  # rows of one table


@dataclass(frozen=True)
class Listing:
    """The first rows of a table, and how many it has."""

    rows: list[dict[str, Any]]
    total: int


def findings_page(*, counts: Mapping[str, int], grades: Grades, audit: Mapping[str, Any] | None, **parts: Any) -> bytes:
    sentences = attention(counts, audit, grades.standard.threshold is not None)
    sentences += kinds_not_judged(grades.other_kinds)
    return render("findings.html", counts=counts, standard=grades.standard, audit=audit, sentences=sentences, **parts)
