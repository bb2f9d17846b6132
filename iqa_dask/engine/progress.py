"""Counting finished work, for whoever shows it."""

import sys
import time

from iqa_dask.options.shared import ProgressCallback

_REDRAW_SECONDS = 0.2


class Progress:
    """Progress through work whose total may grow, as it does while a source is still being listed."""

    def __init__(self, show: bool | ProgressCallback = False) -> None:
        self._show = _ProgressLine() if show is True else show
        self.done = 0
        self._total = 0

    def expect(self, more: int) -> None:
        """Set the total to what is done and this much more."""
        self._total = self.done + more
        self.advance(0)

    def advance(self, count: int) -> None:
        self.done += count
        if self._show:
            self._show(self.done, self._total)


class _ProgressLine:
    """A line that is written over, which terminals and notebooks both show."""

    def __init__(self) -> None:
        self._started = 0.0
        self._drawn = 0.0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._started = self._started or now
        if done == total or now > self._drawn + _REDRAW_SECONDS:
            self._drawn = now
            rate = done / max(now - self._started, 1e-3)
            line = f"\r{done:,} of {total:,} done, {rate:,.1f} a second.  "
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)
