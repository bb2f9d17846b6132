"""Listing by several requests at once, where each answer may show that more are needed."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from iqa_dask.storage.base import Entry

AT_ONCE = 32
_SLOW_SECONDS_AN_ENTRY = 2e-4  # a local disk answers far sooner, and threads would only slow it down
_MAX_LAG = 0.3  # seconds


class Found(NamedTuple):
    entries: Sequence[Entry]
    steps: Sequence["Step"] = ()


Step = Callable[[int], Found]
"""Is told how many more steps could run at once."""


def explore(first: Step, is_remote: bool) -> Iterator[Entry]:
    """Run a listing's steps, and yield what they find.

    The first step runs alone, so that a look at whether anything is there costs one request. A folder may be on a disk
    or on a network. So its steps run in turn for as long as they are quick, and then in threads for a while, which
    grows for as long as they prove slow.
    """
    waiting, seconds = [first], 1.0
    if is_remote:
        found = waiting.pop()(0)
        yield from found.entries
        yield from _in_threads(list(found.steps), math.inf)
    while waiting:
        started = time.monotonic()
        yield from _in_turn(waiting)
        seconds = 1.0 if time.monotonic() > started + seconds else 2 * seconds
        if waiting:
            yield from _in_threads(waiting, time.monotonic() + seconds)


def _in_turn(waiting: list[Step]) -> Iterator[Entry]:
    lag = 0.0
    while waiting and lag < _MAX_LAG:
        started = time.monotonic()
        found = waiting.pop()(0)
        lag = max(lag + time.monotonic() - started - _SLOW_SECONDS_AN_ENTRY * (len(found.entries) + 1), 0)
        waiting += found.steps
        yield from found.entries


def _in_threads(waiting: list[Step], until: float) -> Iterator[Entry]:
    """Run steps in threads until a deadline. The newest go first, which keeps the waiting ones few."""
    running: set[Future[Found]] = set()
    pool = ThreadPoolExecutor(AT_ONCE)
    try:
        while True:
            busy = max(len(waiting) + len(running), 1)
            share_of_idle = max(AT_ONCE - busy, 0) // busy
            while waiting and len(running) < AT_ONCE and time.monotonic() < until:
                running.add(pool.submit(waiting.pop(), share_of_idle))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                waiting += future.result().steps
                yield from future.result().entries
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
