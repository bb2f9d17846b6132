"""The scoring job that `score` and `audit` share: plan, subtract what is done, run, publish."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.engine.failing import FailureWatch
from iqa_dask.engine.indexing import Indexing
from iqa_dask.errors import ONCE, RowError, UnfinishedError
from iqa_dask.metrics.base import Metric
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan
from iqa_dask.results.records import ARCHIVED, FAILED, with_key
from iqa_dask.results.relocation import keys_may_differ
from iqa_dask.results.standard import Standard
from iqa_dask.results.state import State
from iqa_dask.results.table import Results
from iqa_dask.storage.database import Table
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.marker import MARKER, inspect
from iqa_dask.text import counted
from iqa_dask.workflows.faults import Faults
from iqa_dask.workflows.moving import follow_move
from iqa_dask.workflows.notices import mention_left_out, mention_refused
from iqa_dask.workflows.pending import rows_to_read, split_off_archived, stored_features
from iqa_dask.workflows.settings import Settings, Tally

if TYPE_CHECKING:
    from iqa_dask.engine.assignment import Assignment, Receipt
    from iqa_dask.engine.cluster import Cluster

_WORTH_A_DASHBOARD = 60  # seconds of work; Bokeh takes a second to load
_RESCORED_AT_ONCE = 20_000
_GROWTH_A_HEAD_START, _WAIT_A_PLANNING = 4, 10
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outlook:
    """What a dry run tells."""

    images: int
    bytes: int
    done: int

    @classmethod
    def of(cls, corpus: Corpus, done: int) -> "Outlook":
        size = corpus.database.value(
            f"""SELECT coalesce(sum(size), 0) FROM (
                SELECT image_size AS size FROM {corpus.rows}
                UNION ALL SELECT max(reference_size) FROM {corpus.rows} GROUP BY reference_path
            )"""
        )
        return cls(len(corpus.rows), int(size), done)


class Job:
    """Holds the lease and, once something needs it, the cluster. Its corpus may still be growing until it has run."""

    def __init__(
        self,
        corpus: Corpus,
        metrics: Sequence[Metric],
        standard: Standard,
        folder: ResultsFolder | None,
        settings: Settings,
    ) -> None:
        self.corpus, self.metrics, self.folder, self.settings = corpus, tuple(metrics), folder, settings
        self.standard, self.scored, self.faults = standard, 0, Faults()
        self._database, self._progress = corpus.database, Tally(settings.progress)
        self._stack = ExitStack()
        self._lease: Lease | None = None
        self._cluster: Cluster | None = None

    @contextmanager
    def writing(self) -> Iterator["Job"]:
        with self._stack:
            self._lease = self._stack.enter_context(self.folder.writing()) if self.folder else None
            yield self

    def outlook(self) -> Outlook:
        self._finish_listing()
        folder = self.folder if self.folder and inspect(self.folder.location, "results") else None
        self._open_shards(folder, None)
        ledger, plan = Ledger(self._database, folder.journal if folder else None), self._plan(run=-1)
        if folder and keys_may_differ(folder, self.corpus):
            follow_move(folder, self.corpus, plan, ledger, cluster=None)
        mention_refused(plan)
        # Such rows need no work, but calling them done would hide a wrong --match.
        refused = f"SELECT rowid FROM {plan.rows} WHERE status IS NOT NULL"
        if all(metric.needs_reference for metric in plan.metrics):
            refused += " OR pair_status IS NOT NULL"
        return Outlook.of(self.corpus, State(plan, ledger.records).count(f"needs = 0 AND row NOT IN ({refused})"))

    def run(self, reread: Callable[[Corpus, State], Table] | None = None) -> State:
        """`reread` chooses rows to be read and checked although they are done."""
        folder = self.folder
        run = folder.reserve_run(any(metric.needs_backbone for metric in self.metrics)) if folder else 1
        ledger = Ledger(self._database, folder.journal if folder else None, is_writer=True)
        self._watch = FailureWatch(self.metrics, ledger.records)
        self._open_shards(folder, ledger, run)
        has_moved = folder is not None and keys_may_differ(folder, self.corpus)
        if not has_moved:
            self._score_while_listing(run, ledger)
        self._finish_listing()

        plan = self._plan(run)
        if folder and has_moved:
            follow_move(folder, self.corpus, plan, ledger, self.cluster)
        if folder:
            folder.begin(plan)
        state = State(plan, ledger.records)
        self.scored += state.count("needs <> 0")
        log.info(f"{counted(len(plan.rows), 'image')}, {self.scored:,} to score.")
        state = self._rescore(state, ledger)
        if self._score(state, ledger, reread(self.corpus, state) if reread else None) is not None:
            state = _renewed(state, ledger)
        self._watch.check()
        if lost := state.count("needs <> 0"):
            raise UnfinishedError(f"{counted(lost, 'image')} changed or went unrecorded; run the same command again.")

        self.faults = Faults.of(self.corpus, state, ledger.records)
        if folder:
            self.confirm()
            ledger.compact(plan.rows, run)
            ledger.records.drop()
            self.confirm()
            folder.publish(Results(state), met_an_outage=bool(self.faults.outage))
        return state

    def confirm(self) -> None:
        """That this is still the only writer."""
        if self._lease:
            self._lease.confirm()

    def cluster(self, seconds: float = 0) -> "Cluster":
        from iqa_dask.engine.cluster import open_cluster

        if self._cluster is None:
            visible = self.corpus.witnesses()
            if self.folder:
                visible.append([self.folder.location / MARKER])
            tick = self._lease.check if self._lease else lambda: None
            dashboard = seconds > _WORTH_A_DASHBOARD or self.corpus.unfinished is not None
            opening = open_cluster(self.settings.cluster, visible, tick, dashboard, self._database.folder)
            self._cluster = self._stack.enter_context(opening)
        return self._cluster

    def _open_shards(self, folder: ResultsFolder | None, ledger: Ledger | None, run: int = 0) -> None:
        """Without a ledger, nothing is scored or stored."""
        if (shards := self.corpus.shards) is None:
            return
        indexing = Indexing(
            shards, self.settings.rules.max_bytes, folder.shards if folder else None, ledger is not None
        )

        def take(receipt: "Receipt") -> None:
            assert ledger
            ledger.add(receipt.records, receipt.name)
            self._watch.see(receipt.records)
            self.scored += len(receipt.records) - len(receipt.large)

        if indexing.pending:
            # References from elsewhere are paired on the driver, so then nothing can be scored on the way.
            assignment = self._assignment(run) if ledger and shards.reference is None else None
            self.cluster().equip(self.metrics if assignment else ())
            indexing.run(self.cluster(), assignment, take, self.settings.counter)
        self.corpus = indexing.corpus()
        mention_left_out(self.corpus)

    def _score_while_listing(self, run: int, ledger: Ledger) -> None:
        """Scores what has been listed so far, again and again. The last run's plan and table stay as they are,
        so a listing that fails leaves nothing but records, which are true whatever else is listed."""
        is_first_run = self.folder is not None and not self.folder.has_plan
        while listing := self.corpus.unfinished:
            started, listed = time.monotonic(), len(self.corpus.rows)
            state = State(self._plan(run), ledger.records)
            if self.folder and is_first_run:  # so that `status` has something to tell
                self.folder.begin(state.plan)
            planning = time.monotonic() - started
            log.info(f"{counted(listed, 'image')} listed so far.")
            state = self._rescore(state, ledger)
            scored = self._score(state, ledger, should_stop=partial(listing.wait, 0)) or 0
            self.scored += scored
            # Each round plans every row so far, so rounds must be far apart, or few and with much to score.
            had_much_to_score = scored > listed / 2
            while not listing.wait(0.1):
                has_waited = listing.count > listed and time.monotonic() > started + _WAIT_A_PLANNING * planning
                has_grown = listing.count >= _GROWTH_A_HEAD_START * listed
                if has_waited or (has_grown and had_much_to_score):
                    break
            for table in (state.table, state.plan.rows, self.corpus.rows):
                table.drop()
            self.corpus = listing.corpus()
            mention_left_out(self.corpus)

    def _finish_listing(self) -> None:
        if listing := self.corpus.unfinished:
            listing.wait(None)
            self.corpus = listing.corpus()
            mention_left_out(self.corpus)

    def _plan(self, run: int) -> Plan:
        conditions = {self.settings.cluster.condition}
        if not self.settings.retry_failed:
            conditions.add(FAILED)
        return Plan.of(self.corpus, self.metrics, self.standard, self.settings.rules, run, conditions)

    def _rescore(self, state: State, ledger: Ledger) -> State:
        """A metric whose features are stored needs no image for a new model."""
        is_stale = False
        for place, metric in enumerate(self.metrics):
            if any(output.kind == "features" for output in metric.outputs) and len(
                features := stored_features(state, place)
            ):
                from iqa_dask.engine.batch_task import rescore

                assignment, is_stale = self._assignment(state.plan.run), True
                calls = ((assignment, metric, with_key(rows)) for rows in features.slices(size=_RESCORED_AT_ONCE))
                self.cluster().each(rescore, calls, lambda receipt: ledger.add(receipt.records, receipt.name))
                features.drop()
        return _renewed(state, ledger) if is_stale else state

    def _score(
        self, state: State, ledger: Ledger, reread: Table | None = None, should_stop: Callable[[], bool] = lambda: False
    ) -> int | None:
        """Returns how many rows it finished, or None if there was nothing to do."""
        pending, archived = split_off_archived(rows_to_read(self.corpus, state, reread))
        if archived is None and not len(pending):
            return None
        from iqa_dask.engine.scoring import Scoring, failures

        assignment, done_before = self._assignment(state.plan.run), self._progress.done
        if archived is not None:
            error = RowError("unavailable", "It is archived in cold storage; restore it first.", f"{ONCE} {ARCHIVED}")
            for rows in archived.slices():
                ledger.write(failures(assignment, with_key(rows), error))
        if len(pending):
            scoring = Scoring(assignment, pending, ledger, self._watch)
            cluster = self.cluster(scoring.seconds)
            cluster.equip(self.metrics)
            self._progress.expect(len(pending))
            scoring.run(cluster, self._progress.advance, should_stop)
        pending.drop()
        return self._progress.done - done_before

    def _assignment(self, run: int) -> "Assignment":
        from iqa_dask.engine.assignment import Assignment

        outputs, options = tuple(metric.outputs for metric in self.metrics), self.settings.cluster
        journal = self.folder.journal if self.folder else None
        return Assignment(
            self.corpus.reader,
            self.metrics,
            outputs,
            self.settings.rules,
            run,
            journal,
            options.timeout,
            options.tile_above,
        )


def _renewed(state: State, ledger: Ledger) -> State:
    state.table.drop()
    return State(state.plan, ledger.records)
