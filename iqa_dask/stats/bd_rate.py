"""Bjøntegaard's delta rate (VCEG-M33, 2001), with the piecewise cubic Hermite interpolation of JCTVC-L1100."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from iqa_dask.arrays import Array

_BOOTSTRAP_SAMPLES = 1000


class UnusableError(ValueError):
    """The curves have no delta rate, for the reason that the message gives."""


class Curve(NamedTuple):
    low: float
    high: float
    log_rate: PchipInterpolator  # by quality

    @classmethod
    def through(cls, points: Iterable[tuple[float, float]]) -> "Curve":
        """Fit points of rate and quality, where higher is better. One without a finite quality is passed over."""
        usable = sorted({point for point in points if np.isfinite(point).all() and point[0] > 0})
        if len(usable) < 2:
            raise UnusableError("fewer than two points")
        rates, qualities = np.array(usable).T
        if (np.diff(qualities) <= 0).any() or (np.diff(rates) <= 0).any():
            raise UnusableError("not monotonic")
        return cls(qualities[0], qualities[-1], PchipInterpolator(qualities, np.log10(rates), extrapolate=False))


def bd_rate(anchor: Curve, other: Curve) -> float:
    """Return how many percent more bytes the other needs, on average over the qualities that both reach."""
    low, high = max(anchor.low, other.low), min(anchor.high, other.high)
    if low >= high:
        raise UnusableError("no overlap")
    difference = (other.log_rate.integrate(low, high) - anchor.log_rate.integrate(low, high)) / (high - low)
    return float(100 * (10**difference - 1))


def interval_of_mean(values: Array) -> list[float] | None:
    """Find the 95% interval of the mean by a bootstrap. One value has none."""
    if len(values) < 2:
        return None
    chance = np.random.default_rng(0)
    means = [chance.choice(values, len(values)).mean() for _ in range(_BOOTSTRAP_SAMPLES)]
    return [float(end) for end in np.percentile(means, [2.5, 97.5])]
