"""Trying again, with backoff and jitter."""

import random
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from iqa_dask.storage.base import OutageError

T = TypeVar("T")
TRIES, FIRST_PAUSE, PATIENCE = 7, 0.1, 30.0
_jitter = random.SystemRandom()  # workers that were seeded alike must not retry in step


hurried: ContextVar[bool] = ContextVar("hurried", default=False)
"""Set where retries have just proved useless."""


def persistently(attempt: Callable[[], T]) -> T:
    """Repeat `attempt` while it meets an outage: for about 5 s of pauses, and starting none after 30 s."""
    deadline = time.monotonic() + PATIENCE
    for number in range(TRIES - 1):
        try:
            return attempt()
        except OutageError:
            if hurried.get() or time.monotonic() > deadline:
                raise
        time.sleep(FIRST_PAUSE * 2**number * _jitter.uniform(0.5, 1))
    return attempt()
