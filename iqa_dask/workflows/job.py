"""The scoring job that `score` and `audit` share: plan, subtract what is done, run, publish."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import Corpus
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.keys import under_positions
from iqa_dask.results.plan import Plan
from iqa_dask.results.records import FAILED, together
from iqa_dask.results.state import State
from iqa_dask.results.table import results_table
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import MARKER, inspect
from iqa_dask.tables import firsts, numbers, release_memory, valid
from iqa_dask.text import counted
from iqa_dask.workflows.settings import Settings

if TYPE_CHECKING:
    from iqa_dask.engine.cluster import Cluster

_WORTH_A_DASHBOARD = 60  # seconds of work; Bokeh takes a second to load
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outlook:
    """What a dry run tells."""

    images: int
    bytes: int
    done: int

    @classmethod
    def of(cls, rows: pa.Table, done: int) -> "Outlook":
        references = numbers(rows["reference_size"], 0)[firsts(rows["reference_path"])]
        return cls(len(rows), int(numbers(rows["image_size"], 0).sum() + references.sum()), done)


class Job:
    """Holds the lease and, once something needs it, the cluster."""

    def __init__(self, corpus: Corpus, metrics: Sequence[Metric], folder: ResultsFolder | None, settings: Settings):
        self.corpus, self.metrics, self.folder, self.settings = corpus, tuple(metrics), folder, settings
        self.scored = 0
        self._stack = ExitStack()
        self._lease: Lease | None = None
        self._cluster: Cluster | None = None

    @contextmanager
    def writing(self) -> Iterator["Job"]:
        with self._stack:
            self._lease = self._stack.enter_context(self.folder.writing()) if self.folder else None
            yield self

    def outlook(self) -> Outlook:
        started = self.folder and inspect(self.folder.location, "results")
        plan = self._plan(run=-1)
        records = [self.folder.journal.read()[0], self._migrated()] if self.folder and started else []
        state = State(plan, together(records))
        return Outlook.of(self.corpus.rows, int(((state.needs == 0) & ~valid(plan.rows["status"])).sum()))

    def run(self, reread: Callable[[State], Array] | None = None) -> tuple[State, pa.Table]:
        """`reread` chooses rows to be read and checked although they are done."""
        folder = self.folder
        plan = self._plan(folder.marker["run"] + 1 if folder else 1)
        if folder:
            if len(migrated := self._migrated()):
                folder.journal.append(migrated)
            folder.begin(plan)
        records, objects = folder.journal.read() if folder else (together([]), [])
        state = State(plan, records)
        chosen = (state.needs != 0) | (reread(state) if reread else False)
        self.scored = int(np.count_nonzero(state.needs))
        log.info(f"{counted(len(plan.rows), 'image')}, {self.scored:,} to score.")
        if chosen.any():
            del records
            kept = self._score(state, chosen & (state.first_alike == np.arange(len(chosen))))
            del state
            release_memory()
            records, objects = folder.journal.read() if folder else (together(kept), [])
            state = State(plan, records)
        if lost := np.count_nonzero(state.needs):
            raise UnfinishedError(
                f"{counted(int(lost), 'image')} changed or went unrecorded; run the same command again."
            )
        if folder:
            self.confirm()
            folder.compact(plan, records, objects)
        release_memory()
        table = results_table(state)
        release_memory()
        if folder:
            self.confirm()
            folder.publish(table)
        return state, table

    def confirm(self) -> None:
        """That this is still the only writer."""
        if self._lease:
            self._lease.confirm()

    def cluster(self, seconds: float = 0) -> "Cluster":
        from iqa_dask.engine.batches import witnesses
        from iqa_dask.engine.cluster import open_cluster

        if self._cluster is None:
            visible: list[list[Location]] = [*witnesses(self.corpus.rows, self.corpus.reader)]
            visible += [[self.folder.location / MARKER]] if self.folder else []
            tick = self._lease.check if self._lease else lambda: None
            opening = open_cluster(self.settings.cluster, visible, tick, dashboard=seconds > _WORTH_A_DASHBOARD)
            self._cluster = self._stack.enter_context(opening)
        return self._cluster

    def _plan(self, run: int) -> Plan:
        conditions = {self.settings.cluster.condition} | (set() if self.settings.retry_failed else {FAILED})
        return Plan.of(self.corpus, self.metrics, self.settings.rules, run, conditions)

    def _migrated(self) -> pa.Table:
        """What still holds of the first release's records of pixel arrays."""
        last = None
        if self.folder and self.corpus.former_names is not None:
            with suppress(UsageError):  # without a plan, the rows are scored again
                last = self.folder.plan()
        if self.folder is None or last is None or last.has_decoder_versions:
            return together([])
        is_same_store = last.source == str(self.corpus.reader.root("image"))
        has_same_rows = is_same_store and len(last.rows) == len(self.corpus.rows) and not self.corpus.skipped.total()
        return under_positions(self.folder.journal.read()[0], self.corpus, last.rows["key"] if has_same_rows else None)

    def _score(self, state: State, chosen: Array) -> list[pa.Table]:
        from iqa_dask.engine.scoring import Scoring
        from iqa_dask.engine.work import Work

        plan, options = state.plan, self.settings.cluster
        keys, journal = tuple(stored.key for stored in plan.metrics), self.folder.journal if self.folder else None
        work = Work(
            self.corpus.reader,
            self.metrics,
            keys,
            self.settings.rules,
            plan.run,
            journal,
            options.timeout,
            options.tile_above,
        )
        needs, rescored = state.needs.copy(), []
        for bit, (metric, stored) in enumerate(zip(self.metrics, plan.metrics, strict=True)):
            featured = chosen & (needs >> bit & 1 == 1) & valid(state.column(stored.features_column))
            if featured.any():
                rescored.append((metric, state.stored_features(stored).filter(featured)))
                needs[featured] &= ~(1 << bit)
                chosen = chosen & ~(featured & (needs == 0))
        columns = {name: self.corpus.rows[name] for name in self.corpus.rows.column_names if "reason" not in name}
        columns |= {name: plan.rows[name] for name in ("key", "pair_status")}
        columns["needs"] = needs
        for name, digest in (("known", "sha256"), ("known_reference", "reference_sha256")):
            known = state.column(digest)
            columns[name] = known if known.null_count < len(known) else pa.nulls(len(known))
        rows = pa.table(columns) if chosen.all() else pa.table(columns).filter(chosen)
        scoring = Scoring(work, rows)
        cluster = self.cluster(scoring.seconds)
        for metric, features in rescored:
            scoring.rescore(cluster, metric, features)
        scoring.run(cluster, self.settings.counter(len(rows)))
        return scoring.records
