"""Having the workers read groups of candidates, and keeping their verdicts for the next audit."""

import logging
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa

from iqa_dask.database.connection import Table
from iqa_dask.engine.calls import Call
from iqa_dask.errors import RowError
from iqa_dask.job.run import Job
from iqa_dask.tables import TEXT
from iqa_dask.text import counted

Row = Mapping[str, Any]
CLUSTER_TASKS = "iqa_dask.audits.duplicates.cluster_tasks"
VERDICTS = pa.schema({"digest": TEXT, "place": pa.int64(), "keeper": pa.int64(), "head": pa.int64(), "why": TEXT})
"""Of each member of a cluster, by its place there. They hold for as long as the cluster has the same `digest`."""
_FILES_PER_TASK = 12
_TASKS_PER_THREAD = 8
_ROWS_PER_APPEND = 5_000
log = logging.getLogger(__name__)


class Confirmer:
    """`verdicts` gathers those of this audit. Those of the `earlier` one are used again where they hold."""

    def __init__(self, job: Job, earlier: Table | None) -> None:
        self._job = job
        self._earlier = earlier
        self.verdicts = job.database.create_table("verdicts", VERDICTS)

    def confirm(self, members: Table, task: str, suspicion: str) -> Table:
        """Get verdicts on these members of clusters, and return all so far.

        `task` is a function as `module:name`, so that it is loaded, with SciPy, only if there is something to compare.
        A cluster that cannot be compared gets none, so none of its files is waste, and the next audit tries again.
        """
        database = members.database
        if self._earlier is not None:
            database.execute(f"INSERT INTO {self.verdicts} FROM {self._earlier} SEMI JOIN {members} USING (digest)")
        pending = database.create_table_as(
            "pending", f"FROM {members} WHERE digest NOT IN (SELECT digest FROM {self.verdicts}) ORDER BY rowid"
        )
        if len(pending) and not self._job.faults.outage:
            self._compare(pending, task, suspicion)
        pending.drop()
        return self.verdicts

    def _compare(self, pending: Table, task: str, suspicion: str) -> None:
        log.info(f"Comparing {counted(len(pending), 'file')} that {suspicion}.")
        waiting: list[dict[str, Any]] = []
        unconfirmed = 0
        first_failure = ""

        def take(cluster: Sequence[Row], outcome: list[dict[str, Any]] | RowError) -> None:
            nonlocal unconfirmed, first_failure
            if isinstance(outcome, RowError):
                unconfirmed += len(cluster)
                first_failure = first_failure or f"The first such group has {cluster[0]['image']}: {outcome.reason}"
                return
            waiting.extend(outcome)
            if len(waiting) > _ROWS_PER_APPEND:
                self.verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
                waiting.clear()

        job = self._job
        compare = partial(pkgutil.resolve_name(task), job.corpus.reader, job.rules)
        # A short job gets smaller tasks, or one worker would be left with the last of them.
        files_per_task = min(len(pending) // (_TASKS_PER_THREAD * job.runner.cluster.threads), _FILES_PER_TASK)
        batches = _batches(pending, files_per_task)
        job.runner.map("Comparing it", compare, batches, take, progress=job.runner.progress(len(pending)))
        self.verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
        if unconfirmed:
            files = counted(unconfirmed, "file")
            log.warning(f"{files} {suspicion}, but could not be compared; the next audit tries again. {first_failure}")


def _batches(pending: Table, files_per_task: int) -> Iterator[list[Call]]:
    """Make a call of each cluster, and a batch of a few."""
    rows = (row for piece in pending.slices(size=_ROWS_PER_APPEND) for row in piece.to_pylist())
    batch: list[Call] = []
    for _, members in groupby(rows, lambda row: row["digest"]):
        cluster = list(members)
        batch.append(Call(cluster, (cluster,), images=len(cluster)))
        if sum(call.images for call in batch) >= files_per_task:
            yield batch
            batch = []
    if batch:
        yield batch
