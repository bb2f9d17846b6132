"""From a command's options to a job that has been checked, and has written nothing yet."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from iqa_dask.database.connection import open_database
from iqa_dask.job.calibration import load_calibration
from iqa_dask.job.choice import check_metrics, choose_metrics
from iqa_dask.job.outputs import out_folder, page_file
from iqa_dask.job.run import Job
from iqa_dask.job.source import start_listing
from iqa_dask.job.weights import load_weights_or_fall_back
from iqa_dask.options.shared import ScoringOptions
from iqa_dask.results.columns import COMPUTED, FOR_AUDITS, Computed
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grading import GradingRule, check_scale, covered_by
from iqa_dask.results.limits import parse_limits
from iqa_dask.results.summary import ROW_COUNTS
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import inspect

_LISTING_PATIENCE = 2.0  # seconds, after which scoring begins without the rest of the listing
log = logging.getLogger(__name__)


@contextmanager
def prepare_job(
    options: ScoringOptions,
    source: Any,
    out: Where | None,
    *,
    required_metrics: Sequence[str] = (),
    hidden_columns: Sequence[Computed] = (),
    counts: Collection[str] = ROW_COUNTS,
    graded_counts: Collection[str] = ("poor",),
    keeps_left_out: bool = False,
    guards_other_files: bool = False,
) -> Iterator[Job]:
    """Check the options and begin the listing. The job's database lasts as long as the block.

    `counts` are those that --fail-on may limit, and `graded_counts` those of them that need a scale of quality. The
    last two are those of `SourceRequest`.
    """
    # Whatever can be checked is checked before the listing, which may be long.
    check_metrics(options, options.out_options)
    calibration = load_calibration(options.calibration, options.out_options)
    report = None if options.report is None else page_file(Location.of(options.report, options.out_options))
    folder = None if out is None else ResultsFolder(out_folder(options, out, source, options.reference))
    if folder:
        inspect(folder.location, "results")

    with open_database(options.scratch, options.driver_memory) as database:
        corpus = start_listing(
            database, options, source, options.reference, _LISTING_PATIENCE, keeps_left_out, guards_other_files
        )
        metrics = choose_metrics(options, corpus.has_references, options.out_options, required_metrics)
        results_with_backbone = folder.location if folder and folder.has_used_backbone else None
        metrics = load_weights_or_fall_back(metrics, options.weights, results_with_backbone)

        scores = [metric.info.name for metric in metrics if metric.info.is_score]
        limits = parse_limits(options.fail_on, scores, counts)
        needing_a_scale = [f"--fail-on '{limit}'" for limit in limits if limit.name in graded_counts]
        if options.poor_below is not None:
            needing_a_scale.append("--poor-below")
        check_scale(metrics, calibration, next(iter(needing_a_scale), None))
        about = {metric.info.name: metric.attributes for metric in metrics}
        grading = GradingRule.of(about, calibration, options.poor_below, int(options.min_pixels or 0))
        if options.calibration is not None and covered_by(calibration, about) and not grading.curves:
            log.warning(f"{grading.metric} decides which copies are poor; leave it out for --calibration to do so.")

        # They cost next to nothing beside `photo`, and let an audit start from these results without a second reading.
        if folder and not corpus.has_references and any(metric.by_products for metric in metrics):
            hidden_columns = FOR_AUDITS
        computed = tuple(column for column in COMPUTED if column.is_shown or column in hidden_columns)
        yield Job(options, corpus, metrics, computed, grading, calibration, limits, folder, report)
