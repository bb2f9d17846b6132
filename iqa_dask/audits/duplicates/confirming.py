"""Having the workers read clusters of candidates, to see which are copies."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa

from iqa_dask.audits.duplicates.groups import VERDICTS
from iqa_dask.database.connection import Table
from iqa_dask.engine.calls import Call
from iqa_dask.errors import RowError
from iqa_dask.job.run import Job
from iqa_dask.text import counted

Row = Mapping[str, Any]
_FILES_PER_TASK = 12
_ROWS_PER_APPEND = 5_000
log = logging.getLogger(__name__)


def confirm_clusters(job: Job, earlier: Table | None, members: Table) -> Table:
    """Return the verdicts on these members of clusters. Those of the `earlier` audit are used again where they hold.

    A cluster that cannot be compared gets no verdicts, so none of its files is waste, and the next audit tries again.
    """
    database = members.database
    verdicts = database.create_table("verdicts", VERDICTS)
    if earlier is not None:
        database.execute(f"INSERT INTO {verdicts} FROM {earlier} SEMI JOIN {members} USING (digest)")
    pending = database.create_table_as(
        "pending", f"FROM {members} WHERE digest NOT IN (SELECT digest FROM {verdicts}) ORDER BY rowid"
    )
    if job.faults.outage or not len(pending):
        return verdicts

    from iqa_dask.audits.duplicates.cluster_task import compare_cluster  # which loads SciPy

    log.info(f"Comparing {counted(len(pending), 'file')} that may be copies of each other.")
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
            verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
            waiting.clear()

    compare = partial(compare_cluster, job.corpus.reader, job.rules)
    job.runner.map("Comparing it", compare, _batches(pending), take, progress=job.runner.progress(len(pending)))
    verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
    if unconfirmed:
        files = counted(unconfirmed, "file")
        log.warning(f"{files} may be copies, but could not be compared; the next audit tries again. {first_failure}")
    return verdicts


def _batches(pending: Table) -> Iterator[list[Call]]:
    """Make a call of each cluster, and a batch of a few."""
    rows = (row for piece in pending.slices(size=_ROWS_PER_APPEND) for row in piece.to_pylist())
    batch: list[Call] = []
    for _, members in groupby(rows, lambda row: row["digest"]):
        cluster = list(members)
        batch.append(Call(cluster, (cluster,), images=len(cluster)))
        if sum(call.images for call in batch) >= _FILES_PER_TASK:
            yield batch
            batch = []
    if batch:
        yield batch
