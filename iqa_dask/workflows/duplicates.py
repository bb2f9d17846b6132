"""An audit's copies: the workers confirm the candidates that the last audit had not."""

import logging
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import pyarrow as pa

from iqa_dask.audits.duplicates.groups import VERDICTS, Duplicates
from iqa_dask.results.state import State, column_of
from iqa_dask.storage.database import Table
from iqa_dask.text import counted
from iqa_dask.workflows.job import Job

_FILES_A_TASK, _AT_ONCE = 12, 5_000
log = logging.getLogger(__name__)


def find_duplicates(job: Job, state: State, present: Table, earlier: Table | None) -> Duplicates:
    """`earlier` has the last audit's verdicts."""
    label = column_of(len(state.plan.metrics) - 1, "label")
    hashes = f"""(
        SELECT row, unhex({label}) AS hash FROM {state.table} POSITIONAL JOIN {job.corpus.rows}
        WHERE archived IS NOT TRUE
    )"""
    found = Duplicates(job.corpus, present, hashes, lambda members: _verdicts(job, members, earlier))
    if found.unconfirmed and not job.faults.outage:
        files = counted(found.unconfirmed, "file")
        log.warning(f"{files} may be copies, but could not all be read to confirm it; the next audit tries again.")
    return found


def _verdicts(job: Job, members: Table, earlier: Table | None) -> Table:
    database = members.database
    verdicts = database.create("verdicts", VERDICTS)
    if earlier is not None:
        database.run(f"INSERT INTO {verdicts} FROM {earlier} SEMI JOIN {members} USING (digest)")
    pending = database.keep(
        "pending", f"FROM {members} WHERE digest NOT IN (SELECT digest FROM {verdicts}) ORDER BY rowid"
    )
    if job.faults.outage or not len(pending):
        return verdicts
    from iqa_dask.engine.duplicates import confirm

    log.info(f"Comparing {counted(len(pending), 'file')} that may be copies of each other.")
    advance, waiting = job.settings.counter(len(pending)), list[dict[str, Any]]()

    def take(found: list[dict[str, Any]]) -> None:
        advance(len(found))
        waiting.extend(found)
        if len(waiting) > _AT_ONCE:
            verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
            waiting.clear()

    job.cluster().each(confirm, ((job.corpus.reader, job.settings.rules, rows) for rows in _tasks(pending)), take)
    verdicts.append(pa.Table.from_pylist(waiting, VERDICTS))
    return verdicts


def _tasks(pending: Table) -> Iterator[list[dict[str, Any]]]:
    """Whole clusters, a few at a time."""
    rows = (row for piece in pending.slices(size=_AT_ONCE) for row in piece.to_pylist())
    task: list[dict[str, Any]] = []
    for _, cluster in groupby(rows, lambda row: row["digest"]):
        task += cluster
        if len(task) >= _FILES_A_TASK:
            yield task
            task = []
    if task:
        yield task
