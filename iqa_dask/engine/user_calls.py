"""On a worker: calling users' functions with several images at once, or with their rows' fields.

The functions run in the task's own thread, where Dask's `get_worker` and a GPU's context expect them. The images are
read and decoded in another, a batch ahead.
"""

import threading
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from queue import Empty, Queue
from typing import NamedTuple

from iqa_dask.engine.assignment import RecordDraft
from iqa_dask.engine.worker import as_part_of_this_task, begin_item, time_limit
from iqa_dask.metrics.user import Call, Input, UserMetric


class Waiting(NamedTuple):
    """One row's part in a call that is still to be made."""

    place: int  # of the row in its task
    record: RecordDraft
    metrics: Sequence[UserMetric]  # the values of one function
    input: Input


def make_calls(rows: Iterator[list[Waiting]], ahead: int) -> None:
    """Complete the records of these rows. Each function is called as soon as it has a whole batch."""
    batches: dict[Call, list[Waiting]] = defaultdict(list)
    with closing(_in_background(rows, ahead)) if ahead > 1 else nullcontext(rows) as ready:
        for waiting in (one for row in ready for one in row):
            call = waiting.metrics[0].call
            batches[call].append(waiting)
            if len(batches[call]) >= (call.metric.info.batch or 1):
                _make_call(call, batches.pop(call))
    for call in list(batches):
        _make_call(call, batches.pop(call))


def _make_call(call: Call, batch: Sequence[Waiting]) -> None:
    call.prepare()  # loading a network does not count against the time limit
    begin_item(batch[0].place)
    with time_limit(len(batch)):
        outcomes = call.outcomes([one.input for one in batch])
    for one, outcome in zip(batch, outcomes, strict=True):
        for metric in one.metrics:
            one.record.set_score(metric, metric.defined(metric.score_of(outcome)))


def _in_background(rows: Iterator[list[Waiting]], ahead: int) -> Generator[list[Waiting], None, None]:
    ready: Queue[list[Waiting] | BaseException | None] = Queue(ahead)
    is_abandoned = False

    def produce() -> None:
        try:
            for row in rows:
                ready.put(row)
                if is_abandoned:
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    thread = threading.Thread(target=as_part_of_this_task(produce), daemon=True)
    thread.start()
    try:
        while (row := ready.get()) is not None:
            if isinstance(row, BaseException):
                raise row
            yield row
    finally:
        is_abandoned = True
        with suppress(Empty):  # so that it does not wait for room for ever
            ready.get_nowait()
