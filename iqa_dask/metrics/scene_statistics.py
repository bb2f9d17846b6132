"""Natural scene statistics: MSCN coefficients and their generalised Gaussian fit (Mittal et al., 2012)."""

import math
from functools import cache

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.windows import gaussian, normalised_luminance

_WINDOW = gaussian(7, 7 / 6)
_HALF_BICUBIC = np.array([-3, -9, 29, 111], np.float32) / 256


def mscn(plane: Array) -> Array:
    return normalised_luminance(np.pad(plane, 3), _WINDOW)


def half_size(plane: Array) -> Array:
    """MATLAB's bicubic `imresize` by a half, with the edges repeated."""
    height, width = ((side + 1) // 2 for side in plane.shape)
    padded = np.pad(plane, ((3, 5), (3, 5)), "edge")
    rows = np.asarray(
        sum(k * (padded[t::2][:height] + padded[7 - t :: 2][:height]) for t, k in enumerate(_HALF_BICUBIC))
    )
    return np.asarray(
        sum(k * (rows[:, t::2][:, :width] + rows[:, 7 - t :: 2][:, :width]) for t, k in enumerate(_HALF_BICUBIC))
    )


def row_moments(coefficients: Array) -> Array:
    """Each row's mean square and mean magnitude."""
    return np.stack([np.square(coefficients).mean(axis=1), np.abs(coefficients).mean(axis=1)], axis=1).astype(float)


def shape_and_variance(moments: Array) -> tuple[float, float]:
    variance, magnitude = moments.mean(axis=0)
    shapes, ratios = _shape_table()
    return float(shapes[np.abs(ratios - variance / magnitude**2).argmin() if magnitude else 0]), float(variance)


@cache
def _shape_table() -> tuple[Array, Array]:
    shapes = np.arange(200, 10001) / 1000
    return shapes, np.array([math.gamma(1 / a) * math.gamma(3 / a) / math.gamma(2 / a) ** 2 for a in shapes])
