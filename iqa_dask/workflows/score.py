"""`score`: a table of scores for a source."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from iqa_dask.errors import UsageError
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grades import Grades, causes, check_scale, grade, predicted_opinions
from iqa_dask.results.limits import STATUSES, Limit, parse_limits
from iqa_dask.results.summary import commonest_reasons, distribution, status_counts, typical_pixels
from iqa_dask.results.table import as_dataset, has_score, metrics_of
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import inspect
from iqa_dask.tables import counts, numbers
from iqa_dask.text import counted
from iqa_dask.workflows.calibration import load_calibration
from iqa_dask.workflows.job import Job
from iqa_dask.workflows.metrics import Choice
from iqa_dask.workflows.outputs import page_file
from iqa_dask.workflows.settings import Settings

if TYPE_CHECKING:
    import xarray

_WORST = 5
log = logging.getLogger(__name__)


def score(
    source: Where,
    *,
    reference: Where | None = None,
    metrics: str | Sequence[str] | None = None,
    out: Where | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    report: Where | None = None,
    **settings: Any,
) -> "xarray.Dataset":
    """Score every image of `source`, and return the table of results.

    With `out`, results are stored there and a second call scores only what is new or changed. `options` is like
    `{"sparq.symmetric": True}`, and `models` like `{"sff": "detector.npz"}`. `client` is a Dask client to run on.
    The other settings are the flags of `iqa-dask score`, such as `match`, `resize` and `workers`. Limits in
    `fail_on` that were passed are in the attribute "breaches".
    """
    request = prepare(
        source, reference=reference, metrics=metrics, out=out, options=options, models=models, report=report, **settings
    )
    outcome = run(request)
    for breach in outcome.breaches:
        log.warning(f"Past the limit {breach}.")
    results = as_dataset(outcome.table)
    return results.assign_attrs(breaches=outcome.breaches) if request.limits else results


@dataclass(frozen=True)
class Request:
    """A job that has been checked and listed, and has written nothing yet."""

    job: Job
    calibration: Calibration
    limits: list[Limit]
    poor_below: float | None
    report: Location | None


@dataclass(frozen=True)
class Outcome:
    table: pa.Table
    scored: int
    grades: Grades
    calibration: Calibration
    breaches: list[str]
    unjudged: list[Limit]

    @classmethod
    def of(cls, request: Request, table: pa.Table, grades: Grades, tally: Mapping[str, int]) -> "Outcome":
        breaches = [breach for limit in request.limits if (breach := limit.breach(table, tally))]
        unjudged = []
        for limit in request.limits:
            if limit.name in tally and limit.name != "poor":
                continue
            scores = grades.values if limit.name == "poor" else numbers(table[limit.name])
            if unscored := int(np.isnan(scores).sum()):
                log.warning(
                    f"The limit {limit} leaves out {counted(unscored, 'image that has', 'images that have')} no score."
                )
            if unscored == len(table):
                unjudged.append(limit)
        return cls(table, request.job.scored, grades, request.calibration, breaches, unjudged)

    @property
    def problem(self) -> str:
        """Why the job does not count as finished, if it does not."""
        if unavailable := status_counts(self.table)["unavailable"]:
            return f"The storage failed on {counted(unavailable, 'image')}; run the same command again."
        if not has_score(self.table).any():
            return f"No image has a score. {self.table['image'][0]}: {self.table['reason'][0]}"
        if self.unjudged:
            return f"The limit {self.unjudged[0]} cannot be judged, since no image has that score; see the reasons."
        return ""

    def summary(self) -> dict[str, Any]:
        table, opinions = self.table, predicted_opinions(self.table, self.calibration)
        metrics = {
            name: {"direction": about["direction"], **distribution(numbers(table[name]))}
            | {"median_opinion": distribution(opinions[name])["median"] if name in opinions else None}
            for name, about in metrics_of(table).items()
        }
        rows = self.grades.worst(_WORST)
        worst = {
            "image": table["image"].take(rows),
            "grade": self.grades.values[rows],
            "causes": causes(table).take(rows),
        }
        return {
            "total": len(table),
            "scored": self.scored,
            "counts": counts(table["status"]),
            "reasons": commonest_reasons(table),
            "metrics": metrics,
            "ranked_by": self.grades.label,
            "graded": self.grades.threshold is not None,
            "worst": pa.table(worst).to_pylist(),
            "notes": [caveat] if opinions and (caveat := self.calibration.caveat(typical_pixels(table))) else [],
            "breaches": self.breaches,
        }


def prepare(
    source: Where,
    *,
    reference: Where | None = None,
    metrics: str | Sequence[str] | None = None,
    out: Where | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    report: Where | None = None,
    fail_on: str | Sequence[str] = (),
    calibration: Where | None = None,
    poor_below: float | None = None,
    audit_counts: Sequence[str] = (),
    **settings: Any,
) -> Request:
    """Whatever can be checked is checked before the listing, which may be long."""
    given, choice = Settings.of(**settings), Choice(metrics, options, models)
    choice.check(given.out_options)
    if poor_below is not None and not np.isfinite(poor_below):
        raise UsageError(f"--poor-below takes a number, such as 50, not {poor_below}.")
    scale = load_calibration(calibration, given.out_options)
    page = None if report is None else page_file(Location.of(report, given.out_options))
    folder = None if out is None else ResultsFolder(given.out(out, source, reference))
    if folder:
        inspect(folder.location, "results")
    corpus = given.corpus(source, reference)
    chosen = choice.metrics(corpus.has_references, given.out_options, for_audit=bool(audit_counts))
    limits = parse_limits(fail_on, [m.info.name for m in chosen], ["total", "poor", *STATUSES, *audit_counts])
    needing_a_scale = [f"--fail-on '{limit}'" for limit in limits if limit.name in ("poor", "worse")]
    if poor_below is not None:
        needing_a_scale.append("--poor-below")
    check_scale(chosen, scale, next(iter(needing_a_scale), None))
    return Request(Job(corpus, chosen, folder, given), scale, limits, poor_below, page)


def run(request: Request) -> Outcome:
    with request.job.writing() as job:
        state, table = job.run()
        grades = grade(table, request.calibration, request.poor_below)
        if request.report:
            from iqa_dask.workflows.report import report_page

            request.report.write(report_page(job, state, table, grades))
    return Outcome.of(request, table, grades, counted_rows(table, grades))


def counted_rows(table: pa.Table, grades: Grades) -> dict[str, int]:
    return {"total": len(table), "poor": int(grades.poor.sum()), **status_counts(table)}
