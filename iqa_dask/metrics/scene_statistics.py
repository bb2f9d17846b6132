"""Natural scene statistics: MSCN coefficients and their generalised Gaussian fit (Mittal et al., 2012)."""

import math
from functools import cache

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.windows import gaussian, normalised_luminance

_WINDOW = gaussian(7, 7 / 6)


def mscn(plane: Array) -> Array:
    return normalised_luminance(np.pad(plane, 3), _WINDOW)


def shape_and_variance(moments: Array) -> tuple[float, float]:
    variance, magnitude = moments.mean(axis=0)
    shapes, ratios = _shape_table()
    return float(shapes[np.abs(ratios - variance / magnitude**2).argmin() if magnitude else 0]), float(variance)


@cache
def _shape_table() -> tuple[Array, Array]:
    shapes = np.arange(200, 10001) / 1000
    return shapes, np.array([math.gamma(1 / a) * math.gamma(3 / a) / math.gamma(2 / a) ** 2 for a in shapes])
