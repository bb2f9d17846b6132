"""Ending a process whose work overruns: a thread that is stuck in C cannot be stopped any other way."""

import faulthandler
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_TICK, _GRACE = 0.2, 1.0  # seconds


class Watchdog:
    """faulthandler's timer needs no GIL, but setting it starts a thread. So it is moved on by the clock, and
    set for an image only if it would otherwise be too late."""

    def __init__(self) -> None:
        self._deadlines: dict[int, float] = {}
        self._set_for = math.inf
        self._lock = threading.Lock()
        self._nowhere: int | None = None

    @contextmanager
    def limit(self, seconds: float) -> Iterator[None]:
        with self._lock:
            if self._nowhere is None:
                self._nowhere = os.open(os.devnull, os.O_WRONLY)
                threading.Thread(target=self._keep_up, daemon=True).start()
            self._deadlines[threading.get_ident()] = deadline = time.monotonic() + min(seconds, 1e8)
            if deadline < self._set_for:
                self._set(deadline)
        try:
            yield
        finally:
            with self._lock:
                del self._deadlines[threading.get_ident()]

    def _keep_up(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                if (earliest := min(self._deadlines.values(), default=math.inf)) != self._set_for:
                    self._set(earliest)

    def _set(self, deadline: float) -> None:
        self._set_for = deadline
        if self._nowhere is None or deadline == math.inf:
            faulthandler.cancel_dump_traceback_later()
        else:
            faulthandler.dump_traceback_later(
                max(deadline - time.monotonic(), 0) + _GRACE, exit=True, file=self._nowhere
            )


WATCHDOG = Watchdog()
