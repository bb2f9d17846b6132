"""Listing by several requests at once, where each answer may show that more are needed."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from iqa_dask.storage.base import Entry

AT_ONCE = 32
_SLOW_SECONDS_AN_ENTRY = 2e-4  # a local disk answers far sooner, and threads would only slow it down


class Found(NamedTuple):
    entries: Sequence[Entry]
    steps: Sequence["Step"] = ()


Step = Callable[[int], Found]
"""Is told how many more steps could run at once."""


def explore(first: Step, is_remote: bool) -> Iterator[Entry]:
    """The first step runs alone, so that a look at whether anything is there costs one request."""
    waiting, lag = [first], 0.0
    while waiting and lag < 0.05:
        started = time.monotonic()
        found = waiting.pop()(0)
        lag = max(lag + time.monotonic() - started - _SLOW_SECONDS_AN_ENTRY * (len(found.entries) + 1), 0)
        yield from found.entries
        waiting += found.steps
        if is_remote:
            break
    if waiting:
        yield from _in_threads(waiting)


def _in_threads(waiting: list[Step]) -> Iterator[Entry]:
    """The newest steps go first, which keeps the waiting ones few."""
    running: set[Future[Found]] = set()
    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        while waiting or running:
            busy = len(waiting) + len(running)
            share_of_idle = max(AT_ONCE - busy, 0) // busy
            while waiting and len(running) < AT_ONCE:
                running.add(pool.submit(waiting.pop(), share_of_idle))
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                waiting += future.result().steps
                yield from future.result().entries
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
