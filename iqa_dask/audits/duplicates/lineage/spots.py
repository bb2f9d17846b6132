"""A last look at every pixel of a copy, since one digit on a screen can be all that tells two pictures apart."""

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, laplace

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.versions import Pair
from iqa_dask.kernels.differences import BLUR, largest_blurred_differences
from iqa_dask.metrics.picture import Picture

_MARGIN = 4  # pixels that are left out, since programs differ in what they take to lie beyond the edges
_CELL = 32  # pixels a side
_PIXELS_PER_STRIP = 1 << 21
_CELLS_OF_A_SPOT = 24
_FAINTEST = 2  # grey levels


def differs_in_a_spot(pair: Pair) -> bool:
    """Tell whether a few places differ far more than any others. Compression errs alike wherever there is detail."""
    copy = pair.first.luma
    by_reading = (_errors_of_cells(copy, luma) for luma in pair.second_as_read)
    errors = np.sort(min(by_reading, key=np.mean))[::-1]
    elsewhere = errors[min(_CELLS_OF_A_SPOT, len(errors) // 4)]
    return bool(errors[0] > _FAINTEST + 1.7 * elsewhere)


def _errors_of_cells(one: Array, other: Array) -> Array:
    """Measure the largest blurred difference in each cell, a strip at a time."""
    measure = _errors_at_one_size
    if one.shape != other.shape:
        measure = _errors_after_resampling
        other = np.asarray(Image.fromarray(other).resize(one.shape[::-1], Image.Resampling.LANCZOS))
    step = max(_PIXELS_PER_STRIP // one.shape[1], _CELL)
    strips = (slice(top, top + step + 2 * _MARGIN) for top in range(0, len(one) - 2 * _MARGIN, step))
    return np.concatenate([measure(one[rows], other[rows]).ravel() for rows in strips])


def _errors_at_one_size(one: Array, other: Array) -> Array:
    # As pictures, whose pixels are all laid out alike, so that the kernel is compiled once.
    one, other = (Picture(strip).pixels.reshape(strip.shape) for strip in (one, other))
    return largest_blurred_differences(one, other, _MARGIN, _CELL)


def _errors_after_resampling(one: Array, other: Array) -> Array:
    difference = gaussian_filter(np.subtract(one, other, dtype=np.float32), BLUR)
    difference = _without_resampling(difference, gaussian_filter(other.astype(np.float32), BLUR))
    errors = np.abs(difference[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN])
    for axis in (0, 1):
        errors = np.maximum.reduceat(errors, np.arange(0, errors.shape[axis], _CELL), axis)
    return np.asarray(errors)


def _without_resampling(difference: Array, picture: Array) -> Array:
    """Take out what another program's resizing explains: a slight shift, stretch or softening of the whole."""
    down, across = np.gradient(picture)
    y, x = (np.linspace(-1, 1, side, dtype=np.float32) for side in picture.shape)
    causes = np.stack([down, down * y[:, None], across, across * x, laplace(picture)]).reshape(5, -1)
    weights = np.linalg.lstsq(causes @ causes.T, causes @ difference.ravel())[0]
    return np.asarray(difference - (weights @ causes).reshape(difference.shape))
