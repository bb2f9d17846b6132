"""The logistic mappings from scores to opinions (VQEG's four parameters; five of Sheikh et al., 2006).

Only slope and centre are searched, since the other parameters are linear and can be solved exactly.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from iqa_dask.arrays import Array

_SLOPES, _CENTRES = np.log([0.3, 1, 3, 10, 30]), (0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1)
_BOUNDS = (np.log(0.02), np.log(300)), (-30, 30)
_STARTS, _MAX_ROWS = 3, 20_000


@dataclass(frozen=True)
class Logistic:
    """opinion = w0 + w1·σ(slope·(z − centre)) + w2·z, for the standardised score z; w2 only with five parameters."""

    mean: float
    deviation: float
    slope: float
    centre: float
    weights: tuple[float, ...]

    def __call__(self, scores: Array) -> Array:
        basis = _basis((scores - self.mean) / self.deviation, self.slope, self.centre, len(self.weights))
        return np.asarray(basis @ self.weights)


def fit_logistic(scores: Array, opinions: Array, parameters: int = 5) -> Logistic:
    mean, deviation, terms = float(scores.mean()), float(scores.std()), parameters - 2
    z = (scores - mean) / deviation
    sample = slice(None, None, len(z) // _MAX_ROWS + 1)

    def solved(point: Array, rows: slice) -> tuple[Array, float]:
        basis = _basis(z[rows], np.exp(point[0]), point[1], terms)
        weights = np.linalg.lstsq(basis, opinions[rows], rcond=1e-12)[0]
        return weights, float(np.square(basis @ weights - opinions[rows]).mean() / opinions.var())

    def error(point: Array) -> float:
        return solved(point, sample)[1]

    starts = sorted(map(np.array, product(_SLOPES, np.quantile(z, _CENTRES).clip(*_BOUNDS[1]))), key=error)[:_STARTS]
    options = {"xatol": 1e-3, "fatol": 1e-8}
    searches = (minimize(error, start, method="Nelder-Mead", bounds=_BOUNDS, options=options) for start in starts)
    best = min(searches, key=lambda search: search.fun).x
    return Logistic(
        mean, deviation, float(np.exp(best[0])), float(best[1]), tuple(solved(best, slice(None))[0].tolist())
    )


def _basis(z: Array, slope: float, centre: float, terms: int) -> Array:
    return np.stack([np.ones_like(z), expit(slope * (z - centre)), z][:terms], axis=1)
