"""Scoring from stored features: a metric that keeps them needs no image for a new model."""

import logging

from iqa_dask.database.connection import Table
from iqa_dask.engine.assignment import Assignment, BatchResult
from iqa_dask.engine.batch_task import rescore
from iqa_dask.engine.calls import Call
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.records import merge_key
from iqa_dask.results.rows import ScoredRows

_ROWS_PER_TASK = 20_000
log = logging.getLogger(__name__)


def rescore_from_features(rows: ScoredRows, assignment: Assignment, ledger: Ledger, runner: Runner) -> bool:
    """Score the rows that lack a score but have its features, and tell whether there were any."""

    def take(key: None, outcome: BatchResult | RowError) -> None:
        if isinstance(outcome, RowError):
            log.warning(f"Some stored features could not be scored, so their images are read. {outcome.reason}")
        else:
            ledger.add(outcome.records, outcome.journal_object)

    has_rescored = False
    for index, metric in enumerate(assignment.metrics):
        if not metric.info.feature_names:
            continue
        features = _stored_features(rows, metric.info.name, index)
        if len(features):
            slices = features.slices(size=_ROWS_PER_TASK)
            calls = ([Call(None, (assignment, metric, merge_key(piece)))] for piece in slices)
            runner.map("Scoring them", rescore, calls, take, is_timed=False)
            has_rescored = True
        features.drop()
    return has_rescored


def _stored_features(rows: ScoredRows, metric: str, index: int) -> Table:
    """Select the features of the rows that need this metric, with the fields that such a score inherits."""
    outputs = {"depends": rows.output(metric, "depends"), "features": rows.output(metric, "features")}
    return rows.database.create_table_as(
        "features",
        f"""SELECT * EXCLUDE (needs) FROM {rows.select("files", "state", "checked", "sha256", "needs", **outputs)}
        WHERE list_contains(needs, $index) AND features IS NOT NULL""",
        index=index,
    )
