"""Fitting a metric's mapping onto the opinion scale."""

import numpy as np
from scipy.optimize import isotonic_regression

from iqa_dask.arrays import Array

_MAX_KNOTS, _ROWS_PER_KNOT = 16, 8


def fit_mapping(scores: Array, quality: Array, rising: bool, perfect: float | None) -> Array:
    """Fit knots for `quality` from 0 to 100: the means of equally full bins of scores, made monotonic.

    `perfect` is the score of an unchanged copy, which maps to 100.
    """
    sign = 1 if rising else -1
    order = np.argsort(sign * scores, kind="stable")
    bins = np.array_split(order, int(np.clip(len(order) // _ROWS_PER_KNOT, 2, _MAX_KNOTS)))
    at = [sign * scores[rows].mean() for rows in bins]
    levels = isotonic_regression([quality[rows].mean() for rows in bins], weights=[len(rows) for rows in bins]).x
    # Beyond the outer bins the scale runs on to its ends, over the same width as those bins' own.
    worst = 2 * sign * scores[order[0]] - at[0]
    best = 2 * sign * scores[order[-1]] - at[-1] if perfect is None else max(sign * perfect, at[-1])
    knots = np.array([[worst, *at, best], [0, *levels.clip(0, 100), 100]])
    return knots if rising else knots[:, ::-1] * [[-1], [1]]
