"""Scoring a few small files in one child process, which spares loading Dask on both sides.

This is only a shortcut. If the child dies, raises or is slow, the cluster does the work, and finds who is to blame.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

import psutil
import pyarrow as pa

from iqa_dask.database.connection import Table
from iqa_dask.engine.assignment import Assignment, BatchResult
from iqa_dask.engine.batch_task import score_batch
from iqa_dask.engine.supervisor import Supervisor
from iqa_dask.engine.worker import COMPILING_SECONDS
from iqa_dask.kernels.jit import COMPILING, announce_compiling, compiling_listeners
from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.results.records import merge_key

_MAX_ROWS = 3
_MAX_BYTES = 8_000_000
_PATIENCE_SECONDS = 10.0
_POLL_SECONDS = 1.0


def is_small(assignment: Assignment, pending: Table) -> bool:
    """Tell whether a cluster would take longer to start than it saves."""
    if len(pending) > _MAX_ROWS or any(metric.info.may_fail for metric in assignment.metrics):
        return False
    # Other storage may be set up for Dask's workers alone, as by a preload.
    if not assignment.reader.root("image").is_local:
        return False
    size = pending.database.fetch_value(f"SELECT sum(image_size + coalesce(reference_size, 0)) FROM {pending}")
    return size is not None and bool(size <= _MAX_BYTES)


def score_in_a_child(
    supervisor: Supervisor, assignment: Assignment, pending: Table, timeout: float, meanwhile: Callable[[], object]
) -> BatchResult | None:
    """Score the rows, or end the supervisor and return None. `meanwhile` is called about once a second."""
    rows = merge_key(pending.slice(0, _MAX_ROWS))
    graph = BACKBONE.graph() if any(metric.needs_backbone for metric in assignment.metrics) else None
    supervisor.order("call_once", psutil.virtual_memory().available, _score, assignment, rows, graph)
    deadline = time.monotonic() + min(timeout, _PATIENCE_SECONDS)
    with suppress(EOFError, OSError):
        while time.monotonic() < deadline:
            meanwhile()
            answer = supervisor.answer(_POLL_SECONDS)
            if isinstance(answer, BatchResult):
                return answer
            if answer is False:
                break
            if answer == COMPILING:
                announce_compiling()
                deadline = time.monotonic() + min(timeout, COMPILING_SECONDS)
    supervisor.stop()
    return None


def _score(driver: Connection, assignment: Assignment, rows: pa.Table, graph: bytes | None) -> None:
    compiling_listeners.add(lambda: driver.send(COMPILING))
    if graph:
        BACKBONE.use_graph(graph)
    driver.send(score_batch(assignment, rows))
