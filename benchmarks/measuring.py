"""Interleaved timing, peak memory, and the line that reports a figure."""

import re
import time
from pathlib import Path

import numpy as np


def in_turn(*contenders, rounds=15, warm=True):
    """Each one's seconds, round by round, after one round that does not count."""
    times = [[timed(contender) for contender in contenders] for _ in range(rounds + warm)]
    return np.array(times[warm:]).T


def timed(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def report(title, values, *, at_least=None, at_most=None, unit="", times=()):
    """The median, the range over rounds, and whether the median meets its target."""
    values, verdict = np.atleast_1d(values), ""
    median = np.median(values)
    if at_least is not None:
        verdict = f"{'met' if median >= at_least else 'MISSED'}: at least {at_least:.3g}"
    if at_most is not None:
        verdict = f"{'met' if median <= at_most else 'MISSED'}: at most {at_most:.3g}"
    spread = f"({values.min():.3g} to {values.max():.3g})" if len(values) > 1 else ""
    seconds = " against ".join(f"{t:.3g} s" if t >= 1 else f"{t * 1000:.3g} ms" for t in map(np.median, times))
    print(f"{title:<66}{median:>7.3g}{unit:<3} {spread:<19}{verdict:<22}{seconds}", flush=True)


def peak_gigabytes():
    """Of this process, on Linux."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
