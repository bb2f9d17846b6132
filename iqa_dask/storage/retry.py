"""Trying again, with backoff and jitter."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from iqa_dask.storage.base import OutageError

T = TypeVar("T")
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 6.4
READ_TRIES, READ_SECONDS = 7, 30.0  # about 5 s of pauses
WRITE_TRIES, WRITE_SECONDS = 18, 90.0  # about a minute: a write that fails ends the job, and a read only costs a row
_jitter = random.SystemRandom()  # workers that were seeded alike must not retry in step
_retries_are_off: ContextVar[bool] = ContextVar("is_on", default=False)


@contextmanager
def without_retries(is_on: bool = True) -> Iterator[None]:
    """Turn retries off inside the block, for where they have just proved useless."""
    before = _retries_are_off.set(is_on)
    try:
        yield
    finally:
        _retries_are_off.reset(before)


def with_retries(attempt: Callable[[], T], is_write: bool = False) -> T:
    """Repeat `attempt` while it meets an outage."""
    tries, seconds = (WRITE_TRIES, WRITE_SECONDS) if is_write else (READ_TRIES, READ_SECONDS)
    deadline = time.monotonic() + seconds
    for number in range(tries - 1):
        try:
            return attempt()
        except OutageError:
            if _retries_are_off.get() or time.monotonic() > deadline:
                raise
        time.sleep(min(FIRST_PAUSE * 2**number, LONGEST_PAUSE) * _jitter.uniform(0.5, 1))
    return attempt()
