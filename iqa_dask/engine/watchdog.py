"""Ending a process whose work overruns: a thread that is stuck in C cannot be stopped any other way."""

import faulthandler
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_TICK_SECONDS = 0.2
_GRACE_SECONDS = 1.0


class Watchdog:
    """faulthandler's timer needs no GIL, but setting it starts a thread. So it is moved on by the clock, and
    set for an image only if it would otherwise be too late."""

    def __init__(self) -> None:
        self._deadlines: dict[int, float] = {}
        self._last_words: dict[int, Callable[[], object]] = {}
        self._armed_for = math.inf
        self._lock = threading.Lock()
        self._devnull: int | None = None

    @contextmanager
    def limit(self, seconds: float, last_words: Callable[[], object] = lambda: None) -> Iterator[None]:
        """End this process if the block takes longer than that. `last_words` is called first, if Python still runs."""
        with self._lock:
            if self._devnull is None:
                self._devnull = os.open(os.devnull, os.O_WRONLY)
                threading.Thread(target=self._follow_deadlines, daemon=True).start()
            self._deadlines[threading.get_ident()] = deadline = time.monotonic() + min(seconds, 1e8)
            self._last_words[threading.get_ident()] = last_words
            if deadline < self._armed_for:
                self._arm(deadline)
        try:
            yield
        finally:
            with self._lock:
                del self._deadlines[threading.get_ident()]
                self._last_words.pop(threading.get_ident(), None)

    def extend(self, seconds: float) -> None:
        """Move this thread's deadline on, if it has one."""
        with self._lock:
            if threading.get_ident() in self._deadlines:
                self._deadlines[threading.get_ident()] += seconds

    def _follow_deadlines(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            with self._lock:
                if (earliest := min(self._deadlines.values(), default=math.inf)) != self._armed_for:
                    self._arm(earliest)
                overdue = [thread for thread in self._last_words if self._deadlines[thread] < time.monotonic()]
                for thread in overdue:
                    self._last_words.pop(thread)()

    def _arm(self, deadline: float) -> None:
        self._armed_for = deadline
        if self._devnull is None or deadline == math.inf:
            faulthandler.cancel_dump_traceback_later()
        else:
            faulthandler.dump_traceback_later(
                max(deadline - time.monotonic(), 0) + _GRACE_SECONDS, exit=True, file=self._devnull
            )


WATCHDOG = Watchdog()
