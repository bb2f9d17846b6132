"""The scoring job that `score` and `audit` share: plan, subtract what is done, run, publish."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module

from iqa_dask.corpus.corpus import Corpus, Listing
from iqa_dask.corpus.sources.shards.source import UnopenedShards
from iqa_dask.database.connection import Table
from iqa_dask.engine.assignment import Assignment, BatchResult, failure_records
from iqa_dask.engine.deadlines import in_background
from iqa_dask.engine.failing_metrics import FailingMetrics
from iqa_dask.engine.indexing import Indexing
from iqa_dask.engine.progress import Progress
from iqa_dask.engine.runner import Runner
from iqa_dask.engine.small_job import is_small, score_in_a_child
from iqa_dask.errors import ONCE, RowError, UnfinishedError
from iqa_dask.images.decode import Rules
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.faults import StorageFaults
from iqa_dask.job.moves import follow_move
from iqa_dask.job.notices import mention_left_out, mention_refused, mention_reuse, mention_shallow
from iqa_dask.job.pending import rows_to_read, split_off_archived
from iqa_dask.job.rescoring import rescore_from_features
from iqa_dask.metrics.base import Metric, by_products_of
from iqa_dask.models.calibration import Calibration
from iqa_dask.options.shared import ScoringOptions
from iqa_dask.results.columns import Computed
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grading import GradingRule
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.limits import Limit
from iqa_dask.results.plan import Plan
from iqa_dask.results.records import ARCHIVED, FAILED, merge_key
from iqa_dask.results.relocation import keys_may_differ
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.source import store_addresses
from iqa_dask.results.table import ResultsTable
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import MARKER, inspect
from iqa_dask.text import counted

_DASHBOARD_ABOVE_SECONDS = 60  # of work; Bokeh takes a second to load
# While the listing goes on, plan again once it has grown this much, or after this many times as long as planning took.
_REPLAN_GROWTH_FACTOR = 4
_REPLAN_DELAY_FACTOR = 10
log = logging.getLogger(__name__)


@dataclass(eq=False)
class Job:
    """Holds the lease and, once something needs it, the cluster. Its corpus may still be growing until it has run."""

    options: ScoringOptions
    corpus: Corpus
    metrics: tuple[Metric, ...]
    computed: tuple[Computed, ...]
    grading: GradingRule
    calibration: Calibration
    limits: Sequence[Limit]
    folder: ResultsFolder | None  # without one, nothing is stored
    report: Location | None

    def __post_init__(self) -> None:
        self.database = self.corpus.database
        self.rules = self.options.extract(Rules)
        self.measured = (*self.metrics, *by_products_of(self.metrics))
        self.runner = Runner(self.options, self._must_see, self._check_lease, self.database.folder)
        self.scored = 0  # rows, in this run
        self.faults = StorageFaults()
        self._progress = Progress(self.options.progress)
        self._lease: Lease | None = None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the lease for a block that runs the job. The cluster is stopped before the lease is given up."""
        with ExitStack() as stack:
            self._lease = stack.enter_context(self.folder.writing()) if self.folder else None
            stack.enter_context(self.runner)
            yield

    def believe(self, accepted: frozenset[bytes]) -> None:
        """Have the run score the files with these payloads, though they may be damaged."""
        self.rules = replace(self.rules, accepted=accepted)

    def run(self, choose_rereads: Callable[[ScoredRows], Table] | None = None) -> ScoredRows:
        """Score what is not done, and publish the table. `choose_rereads` picks done rows to be read and checked."""
        folder = self.folder
        self._run = folder.reserve_run(any(metric.needs_backbone for metric in self.metrics)) if folder else 1
        self._ledger = Ledger(self.database, folder.journal if folder else None, is_writer=True)
        self._failing = FailingMetrics(self.metrics, self._ledger.records)

        self._open_shards(folder, is_writer=True)
        # A source that has moved looks all new until its records are taken over, which needs the whole listing.
        has_moved = folder is not None and keys_may_differ(folder, self.corpus)
        plan = None if has_moved else self._score_while_listing()
        self._finish_listing()

        plan = plan or self._plan(self.corpus)
        if folder and has_moved:
            follow_move(folder, self.corpus, plan, self._ledger, self.runner)
        if folder:
            folder.begin(plan)
            store_addresses(folder, self.corpus, plan.run)
            folder.keep_training_images(self.metrics)
        rows = self._scored_rows(plan)
        self.scored += rows.count("NOT is_done")
        log.info(f"{counted(len(rows), 'image')}, {self.scored:,} to score.")

        rows = self._rescore(rows)
        if self._score(rows, choose_rereads(rows) if choose_rereads else None):
            rows = self._refresh(rows)
        self._failing.check()
        if lost := rows.count("NOT is_done"):
            raise UnfinishedError(f"{counted(lost, 'image')} changed or went unrecorded; run the same command again.")

        mention_reuse(rows, self._ledger.records)
        mention_shallow(rows)
        self.faults = StorageFaults.of(rows, self._ledger.records, self.corpus.reader)
        if folder:
            self.confirm_lease()
            self._ledger.compact(plan.rows, plan.run)
            self._ledger.records.drop()
            self.confirm_lease()
            folder.publish(ResultsTable(rows), met_an_outage=bool(self.faults.outage))
        return rows

    def dry_run(self) -> DryRun:
        """Count the images and those that are done, and write nothing."""
        self._finish_listing()
        folder = self.folder if self.folder and inspect(self.folder.location, "results") else None
        with self.runner:
            self._open_shards(folder, is_writer=False)
        self._run = -1  # which no record has
        self._ledger = Ledger(self.database, folder.journal if folder else None)
        plan = self._plan(self.corpus)
        if folder and keys_may_differ(folder, self.corpus):
            follow_move(folder, self.corpus, plan, self._ledger, runner=None)
        rows = self._scored_rows(plan)
        mention_refused(rows)
        # Rows that the listing rules out need no work, but calling them done would hide a wrong --match.
        is_done = "is_done AND listed_status IS NULL"
        if all(metric.needs_reference for metric in plan.metrics):
            is_done += " AND listed_pair_status IS NULL"
        return DryRun.of(self.corpus, rows.count(is_done))

    def confirm_lease(self) -> None:
        """Raise if the lease was lost."""
        if self._lease:
            self._lease.confirm()

    def _check_lease(self) -> None:
        if self._lease:
            self._lease.check()

    def _must_see(self) -> list[list[Location]]:
        marker = [[self.folder.location / MARKER]] if self.folder and self._lease else []
        return [*self.corpus.witnesses(), *marker]

    def _open_shards(self, folder: ResultsFolder | None, is_writer: bool) -> None:
        """Index any shards. A writer stores the indexes, and scores the images that must be read for them."""
        if not isinstance(self.corpus, UnopenedShards):
            return
        shards = self.corpus.shards
        indexing = Indexing(shards, self.rules.max_bytes, folder.shards if folder else None, is_writer)

        def take_scores(result: BatchResult) -> None:
            self._ledger.add(result.records, result.journal_object)
            self._failing.observe(result.records)
            self.scored += len(result.records) - len(result.left_for_tiles)

        # References from elsewhere and the types of fields are settled on the driver, so those cannot be on the way.
        needs_the_driver = shards.reference is not None or any(metric.info.columns for metric in self.metrics)
        if indexing.pending and is_writer and not needs_the_driver:
            self.runner.cluster.prepare_workers(self.metrics)
            indexing.run(self.runner, self._assignment(), take_scores)
        elif indexing.pending:
            indexing.run(self.runner)
        self.corpus = indexing.corpus()
        mention_left_out(self.corpus)

    def _score_while_listing(self) -> Plan | None:
        """Score what has been listed so far, in rounds. Return the whole plan, if that was made during one.

        The last run's plan and table stay as they are. So a listing that fails leaves nothing but records, which are
        true whatever else is listed.
        """
        is_first_run = self.folder is not None and not self.folder.has_plan
        plan = None
        while listing := self.corpus.unfinished:
            self.runner.wants_dashboard = True
            started = time.monotonic()
            rows = self._scored_rows(self._plan(self.corpus))
            if self.folder and is_first_run:  # so that `status` has something to tell
                self.folder.begin(rows.plan)
            replan_at = started + _REPLAN_DELAY_FACTOR * (time.monotonic() - started)
            listed = len(rows)
            log.info(f"{counted(listed, 'image')} listed so far.")

            rows = self._rescore(rows)
            done_before = self._progress.done
            final = _FinalPlan(listing, self._plan)
            self._score(rows, should_stop=final.is_ready)
            scored = self._progress.done - done_before
            self.scored += scored

            _wait_for_next_round(listing, listed, replan_at, had_much_to_score=scored > listed / 2)
            for table in (rows, rows.plan.rows, self.corpus.rows):
                table.drop()
            self.corpus, plan = final.planning.result() if final.planning else (listing.corpus(), None)
            mention_left_out(self.corpus)
        return plan

    def _finish_listing(self) -> None:
        if listing := self.corpus.unfinished:
            listing.wait(None)
            self.corpus = listing.corpus()
            mention_left_out(self.corpus)

    def _plan(self, corpus: Corpus) -> Plan:
        conditions = set() if self.options.retry_failed else {FAILED}
        return Plan.of(corpus, self.metrics, self.computed, self.grading, self.rules, self._run, conditions)

    def _scored_rows(self, plan: Plan) -> ScoredRows:
        return ScoredRows(plan, self._ledger.records, self.corpus.rows)

    def _refresh(self, rows: ScoredRows) -> ScoredRows:
        rows.drop()
        return self._scored_rows(rows.plan)

    def _rescore(self, rows: ScoredRows) -> ScoredRows:
        has_new_scores = rescore_from_features(rows, self._assignment(), self._ledger, self.runner)
        return self._refresh(rows) if has_new_scores else rows

    def _score(
        self, rows: ScoredRows, rereads: Table | None = None, should_stop: Callable[[], bool] = lambda: False
    ) -> bool:
        """Have the workers read the rows that need it, and tell whether there were any."""
        pending, archived = split_off_archived(rows_to_read(self.corpus, rows, rereads))
        has_pending = len(pending) > 0
        assignment = self._assignment()
        if archived is not None:
            error = RowError("unavailable", "It is archived in cold storage; restore it first.", f"{ONCE} {ARCHIVED}")
            for keys in archived.slices():
                self._ledger.write(failure_records(assignment, merge_key(keys), error))
        if has_pending and not self._score_without_a_cluster(assignment, pending):
            self.runner.expect_work()
            from iqa_dask.engine.scoring import Scoring  # which loads Dask and zarr

            scoring = Scoring(assignment, pending, self._ledger, self._failing)
            self.runner.wants_dashboard |= scoring.estimate_seconds() > _DASHBOARD_ABOVE_SECONDS
            self.runner.cluster.prepare_workers(self.metrics)
            self._progress.expect(len(pending))
            scoring.run(self.runner, self._progress, should_stop)
        pending.drop()
        return has_pending or archived is not None

    def _score_without_a_cluster(self, assignment: Assignment, pending: Table) -> bool:
        """Score a very small job in a child process, and tell whether that is all done."""
        supervisor = self.runner.supervisor
        if supervisor is None or not is_small(assignment, pending):
            return False

        def meanwhile() -> None:
            self._check_lease()
            if self.folder:
                import_module("iqa_dask.results.zarr_table")  # which publishing would load, with all else waiting

        self._progress.expect(len(pending))
        result = score_in_a_child(supervisor, assignment, pending, self.options.timeout, meanwhile)
        if result is None:
            return False
        self._ledger.add(result.records, result.journal_object)
        if result.left_for_tiles:
            return False
        self._progress.advance(len(pending))
        return True

    def _assignment(self) -> Assignment:
        # A tile has no fields, and a metric that takes some needs the whole image anyway.
        takes_fields = any(metric.info.columns for metric in self.metrics)
        return Assignment(
            reader=self.corpus.reader,
            metrics=self.measured,
            outputs=tuple(metric.outputs for metric in self.measured),
            computed=self.computed,
            rules=self.rules,
            run=self._run,
            journal=self.folder.journal if self.folder else None,
            tile_above=sys.maxsize if takes_fields else self.options.tile_above,
        )


class _FinalPlan:
    """Once the listing has ended, its rows are sorted and planned in a thread, while the workers go on scoring."""

    def __init__(self, listing: Listing, plan: Callable[[Corpus], Plan]) -> None:
        self._listing = listing
        self._plan = plan
        self.planning: Future[tuple[Corpus, Plan]] | None = None

    def is_ready(self) -> bool:
        if self.planning is None and self._listing.wait(0):
            self.planning = in_background(self._make)
        return self.planning is not None and self.planning.done()

    def _make(self) -> tuple[Corpus, Plan]:
        corpus = self._listing.corpus()
        return corpus, self._plan(corpus)


def _wait_for_next_round(listing: Listing, listed: int, replan_at: float, had_much_to_score: bool) -> None:
    # Each round plans every row so far, so rounds must be far apart, or few and with much to score.
    while not listing.wait(0.1):
        has_waited = listing.count > listed and time.monotonic() > replan_at
        has_grown = listing.count >= _REPLAN_GROWTH_FACTOR * listed
        if has_waited or (has_grown and had_much_to_score):
            return
