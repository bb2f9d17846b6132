"""`score`: a table of scores for a source."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

from iqa_dask.errors import UsageError
from iqa_dask.metrics.perceptual_hash import PerceptualHash
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.folder import TABLE, ResultsFolder
from iqa_dask.results.grades import Grades
from iqa_dask.results.limits import STATUSES, Limit, parse_limits
from iqa_dask.results.standard import Standard, check_scale, covered_by
from iqa_dask.results.state import State
from iqa_dask.results.table import Results, as_dataset
from iqa_dask.storage.database import all_of
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import inspect
from iqa_dask.workflows.calibration import load_calibration
from iqa_dask.workflows.job import Job
from iqa_dask.workflows.keywords import JudgingKeywords, Names, showing_keywords
from iqa_dask.workflows.metrics import Choice
from iqa_dask.workflows.outcome import Verdict, counted_rows, score_summary
from iqa_dask.workflows.outputs import page_file
from iqa_dask.workflows.settings import Settings, Source
from iqa_dask.workflows.weights import equipped

if TYPE_CHECKING:
    import xarray

_MOST_ROWS_IN_MEMORY = 500_000
_LISTING_PATIENCE = 2.0  # seconds, after which scoring begins without the rest of the listing
log = logging.getLogger(__name__)


@showing_keywords
def score(
    source: Source,
    *,
    reference: Where | None = None,
    metrics: Names = None,
    out: Where | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    report: Where | None = None,
    **settings: Unpack[JudgingKeywords],
) -> "xarray.Dataset":
    """Score every image of `source`, and return the table of results.

    `source` is a path or URL, or a list of paths, a pandas DataFrame or an Arrow table that stands for a manifest.
    With `out`, results are stored there and a second call scores only what is new or changed; a table of more than
    500,000 rows is then read as it is used. `options` is like `{"sparq.symmetric": True}`, and `models` like
    `{"sff": "detector.npz"}`. `client` is a Dask client to run on. The other settings are the flags of
    `iqa-dask score`. Limits in `fail_on` that were passed are in the attribute "breaches".
    """
    chosen: dict[str, Any] = {"reference": reference, "metrics": metrics, "options": options, "models": models}
    with prepared(source, out=out, report=report, **chosen, **settings) as request:
        state, _, verdict = run(request)
        if (folder := request.job.folder) and len(state.table) > _MOST_ROWS_IN_MEMORY:
            results = _opened_lazily(folder.location / TABLE)
        else:
            results = as_dataset(all_of(Results(state)))
    for breach in verdict.breaches:
        log.warning(f"Past the limit {breach}.")
    return results.assign_attrs(breaches=verdict.breaches) if request.limits else results


@dataclass(frozen=True)
class Request:
    """A job that has been checked, and has written nothing yet."""

    job: Job
    calibration: Calibration
    limits: list[Limit]
    report: Location | None


@contextmanager
def prepared(
    source: Source,
    *,
    reference: Where | None = None,
    metrics: Names = None,
    out: Where | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    report: Where | None = None,
    fail_on: str | Sequence[str] = (),
    calibration: Where | None = None,
    poor_below: float | None = None,
    min_pixels: int | None = None,
    audit_counts: Sequence[str] = (),
    **settings: Any,
) -> Iterator[Request]:
    """Whatever can be checked is checked before the listing, which may be long. The database lasts for the block."""
    given, choice = Settings.of(**settings), Choice(metrics, options, models)
    choice.check(given.out_options)
    if poor_below is not None and not math.isfinite(poor_below):
        raise UsageError(f"--poor-below takes a number, such as 50, not {poor_below}.")
    if min_pixels is not None and not 0 <= min_pixels < 2**62:
        raise UsageError(f"--min-pixels takes width times height, such as 250000, not {min_pixels}.")
    scale = load_calibration(calibration, given.out_options)
    page = None if report is None else page_file(Location.of(report, given.out_options))
    folder = None if out is None else ResultsFolder(given.out(out, source, reference))
    if folder:
        inspect(folder.location, "results")
    with given.database() as database:
        corpus = given.begun_corpus(database, source, reference, _LISTING_PATIENCE)
        chosen = choice.metrics(corpus.has_references, given.out_options, for_audit=bool(audit_counts))
        chosen = equipped(chosen, given.weights, folder.location if folder and folder.has_used_backbone else None)
        limits = parse_limits(fail_on, [m.info.name for m in chosen], ["total", "poor", *STATUSES, *audit_counts])
        needing_a_scale = [f"--fail-on '{limit}'" for limit in limits if limit.name in ("poor", "worse")]
        if poor_below is not None:
            needing_a_scale.append("--poor-below")
        check_scale(chosen, scale, next(iter(needing_a_scale), None))
        described = {metric.info.name: metric.attributes for metric in chosen}
        standard = Standard.of(described, scale, poor_below, int(min_pixels or 0))
        if calibration is not None and covered_by(scale, described) and not standard.curves:
            log.warning(f"{standard.metric} decides which copies are poor; leave it out for --calibration to do so.")
        if audit_counts:
            chosen = (*chosen, PerceptualHash())
        yield Request(Job(corpus, chosen, standard, folder, given), scale, limits, page)


def run(request: Request) -> tuple[State, Grades, Verdict]:
    with request.job.writing() as job:
        state = job.run()
        grades = Grades(state)
        tally = counted_rows(state, grades)
        if request.report:
            from iqa_dask.workflows.report import report_page

            request.report.write(report_page(job, state, grades, tally))
    return state, grades, Verdict.of(state, grades, job.faults, request.limits, tally)


def run_and_summarise(request: Request) -> tuple[dict[str, Any], Verdict]:
    state, grades, verdict = run(request)
    return score_summary(
        state, grades, request.calibration, request.job.scored, verdict, request.job.corpus.skipped
    ), verdict


def _opened_lazily(table: Location) -> "xarray.Dataset":
    import xarray

    from iqa_dask.storage.zarr_store import ZarrStore

    results: xarray.Dataset = xarray.open_zarr(ZarrStore(table, read_only=True), chunks=None)
    return results
