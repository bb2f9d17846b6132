"""What a finished scoring job comes to: its grades, the limits that it passed, and its summary."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.models.calibration import Calibration
from iqa_dask.results.grades import Grades
from iqa_dask.results.limits import Limit
from iqa_dask.results.standard import covered_by
from iqa_dask.results.state import State
from iqa_dask.results.summary import (
    PERCENTILES,
    commonest_reasons,
    occurring_statuses,
    score_distributions,
    status_counts,
    typical_pixels,
)
from iqa_dask.text import counted
from iqa_dask.workflows.faults import Faults

_WORST = 5
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Verdict:
    """All that the exit code depends on."""

    breaches: list[str]
    problem: str  # why the job does not count as finished, if it does not

    @classmethod
    def of(
        cls, state: State, grades: Grades, faults: Faults, limits: Sequence[Limit], tally: Mapping[str, int]
    ) -> "Verdict":
        scores = state.score_columns
        breaches, unjudged = [], []
        for limit in limits:
            if limit.name in tally:
                breach = limit.breach_by_count(tally[limit.name], tally["total"])
            else:
                breach = limit.breach_by_score(state.table, scores[limit.name])
            if breach:
                breaches.append(breach)
            if limit.name in scores or limit.name == "poor":
                lacks_score = f"coalesce(isnan({scores.get(limit.name)}), true)"
                unscored = grades.count(lacks_score if limit.name in scores else "grade IS NULL AND other_kind IS NULL")
                if unscored == tally["total"]:
                    unjudged.append(limit)
                elif unscored:
                    left_out = counted(unscored, "image that has", "images that have")
                    log.warning(f"The limit {limit} leaves out {left_out} no score.")
        return cls(breaches, _problem(state, faults, list(scores.values()), unjudged))


def _problem(state: State, faults: Faults, scores: list[str], unjudged: list[Limit]) -> str:
    if faults.outage:
        return f"The job is not finished, since {faults.outage}"
    if not state.count(" OR ".join(f"NOT isnan({score})" for score in scores)):
        (first,) = state.table.slice(0, 1, ["image", "reason"]).to_pylist()
        return f"No image has a score. {first['image']}: {first['reason']}"
    if unjudged:
        return f"The limit {unjudged[0]} cannot be judged, since no image has that score; see the reasons."
    return ""


def counted_rows(state: State, grades: Grades) -> dict[str, int]:
    return {"total": len(state.table), "poor": grades.count("poor"), **status_counts(state), **grades.other_kinds}


def models_of(state: State) -> dict[str, str]:
    """Of the metrics that have more than one."""
    return {metric.name: metric.attributes["model"] for metric in state.plan.metrics if "model" in metric.attributes}


def score_summary(
    state: State, grades: Grades, calibration: Calibration, scored: int, verdict: Verdict, skipped: Mapping[str, int]
) -> dict[str, Any]:
    distributions = score_distributions(state)
    covered = covered_by(calibration, distributions)
    metrics = {
        name: {figure: about[figure] for figure in ("direction", "n", *PERCENTILES)}
        | {"median_opinion": float(calibration.opinions(name, np.array(about["median"]))) if name in covered else None}
        for name, about in distributions.items()
    }
    caveat = calibration.caveat(typical_pixels(state.database, state.table)) if covered else ""
    return {
        "total": len(state.table),
        "scored": scored,
        "counts": occurring_statuses(state),
        "skipped": dict(skipped),
        "reasons": commonest_reasons(state),
        "metrics": metrics,
        "ranked_by": grades.standard.label,
        "graded": grades.standard.threshold is not None,
        "poor": grades.count("poor"),
        "poor_below": grades.standard.threshold,
        "not_judged": grades.other_kinds,
        "models": models_of(state),
        "worst": [{name: row[name] for name in ("image", "grade", "causes")} for row in grades.worst(_WORST)],
        "notes": [caveat] if caveat else [],
        "breaches": verdict.breaches,
    }
