"""`score`: a table of scores for a source."""

import logging
from typing import TYPE_CHECKING, Any

import numpy as np

from iqa_dask.commands.options import ScoreOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import read_all
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.outcome import ExitStatus
from iqa_dask.job.prepare import prepare_job
from iqa_dask.job.run import Job
from iqa_dask.results import summary
from iqa_dask.results.folder import TABLE
from iqa_dask.results.grading import covered_by
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.table import ResultsTable, as_dataset
from iqa_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray

_MAX_ROWS_IN_MEMORY = 500_000
_WORST_SHOWN = 5
log = logging.getLogger(__name__)


@takes(ScoreOptions)
def score(options: ScoreOptions) -> "xarray.Dataset":
    """Score every image of a source, and return the table of results.

    The source may also be a list of paths, a pandas DataFrame or an Arrow table, which is read as a manifest. With
    `out`, results are stored there, and a second call scores only what is new or changed.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    xarray.Dataset
        A row for each image. A stored table of more than 500,000 rows is read as it is used. With `fail_on`, the
        attribute "breaches" has the limits that were passed.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_images
    >>> results = score(load_sample_images().filenames, metrics="free_energy", workers=1)
    >>> results.status.values.tolist()
    ['ok', 'ok']
    """
    with prepare_job(options, options.source, options.out) as job:
        rows, exit_status = _run_job(job)
        if job.folder and len(rows) > _MAX_ROWS_IN_MEMORY:
            results = _open_lazily(job.folder.location / TABLE)
        else:
            results = as_dataset(read_all(ResultsTable(rows)))
    if exit_status.problem:
        log.warning(exit_status.problem)
    for breach in exit_status.breaches:
        log.warning(f"Past the limit {breach}.")
    return results.assign_attrs(breaches=exit_status.breaches) if job.limits else results


def run(options: ScoreOptions) -> tuple[dict[str, Any], ExitStatus]:
    """Score a source for the command line, which wants a summary and not the table."""
    with prepare_job(options, options.source, options.out) as job:
        rows, exit_status = _run_job(job)
        return _summarize(job, rows, exit_status), exit_status


def dry_run(options: ScoreOptions) -> DryRun:
    with prepare_job(options, options.source, options.out) as job:
        return job.dry_run()


def _run_job(job: Job) -> tuple[ScoredRows, ExitStatus]:
    with job.writing():
        rows = job.run()
        if job.report:
            # These load Jinja and all of the audits, which most jobs never need.
            from iqa_dask.reports.report import Report
            from iqa_dask.reports.thumbnails import update_thumbnails

            report = Report(rows)
            job.report.write(report.render(update_thumbnails(job, report), job.folder.location if job.folder else None))
    return rows, ExitStatus.of(rows, job.faults, job.limits, summary.count_rows(rows))


def _summarize(job: Job, rows: ScoredRows, exit_status: ExitStatus) -> dict[str, Any]:
    distributions = summary.score_distributions(rows)
    calibrated = covered_by(job.calibration, distributions)
    metrics = {}
    for name, about in distributions.items():
        metrics[name] = {figure: about[figure] for figure in ("direction", "n", *summary.PERCENTILES)}
        opinion = float(job.calibration.opinions(name, np.array(about["median"]))) if name in calibrated else None
        metrics[name]["median_opinion"] = opinion
    sizes = rows.select("width", "height")
    caveat = job.calibration.caveat(summary.median_pixels(rows.database, sizes)) if calibrated else ""
    return {
        "total": len(rows),
        "scored": job.scored,
        "counts": summary.count_statuses(rows),
        "skipped": dict(job.corpus.skipped),
        "reasons": summary.commonest_reasons(rows),
        "metrics": metrics,
        "ranked_by": job.grading.label,
        "graded": job.grading.threshold is not None,
        "poor": rows.count("poor"),
        "poor_below": job.grading.threshold,
        "not_judged": summary.count_other_kinds(rows),
        "models": summary.model_names(rows),
        "worst": summary.worst_rows(rows, _WORST_SHOWN, "image", "grade", "causes"),
        "notes": [caveat] if caveat else [],
        "breaches": exit_status.breaches,
    }


def _open_lazily(table: Location) -> "xarray.Dataset":
    import xarray

    from iqa_dask.storage.zarr_store import ZarrStore

    results: xarray.Dataset = xarray.open_zarr(ZarrStore(table, read_only=True), chunks=None)
    return results
