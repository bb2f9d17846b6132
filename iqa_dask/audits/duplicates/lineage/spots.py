"""A last look at every pixel of a copy, since one digit on a screen can be all that tells two pictures apart."""

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, laplace

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.versions import Pair

_BLUR = 1.5  # pixels; it averages away the ringing of compression, and not a stroke
_MARGIN = 4  # pixels that are left out, since programs differ in what they take to lie beyond the edges
_CELL = 32  # pixels a side
_PIXELS_PER_STRIP = 1 << 21
_CELLS_OF_A_SPOT = 24
_FAINTEST = 2  # grey levels


def differs_in_a_spot(pair: Pair) -> bool:
    """Tell whether a few places differ far more than any others. Compression errs alike wherever there is detail."""
    copy = pair.first.luma
    resized = (Image.fromarray(luma).resize(copy.shape[::-1], Image.Resampling.LANCZOS) for luma in pair.second_as_read)
    by_reading = (_errors_of_cells(copy, np.asarray(other), not pair.has_one_size) for other in resized)
    errors = np.sort(min(by_reading, key=np.mean))[::-1]
    elsewhere = errors[min(_CELLS_OF_A_SPOT, len(errors) // 4)]
    return bool(errors[0] > _FAINTEST + 1.7 * elsewhere)


def _errors_of_cells(one: Array, other: Array, is_resampled: bool) -> Array:
    """Measure the largest blurred difference in each cell, a strip at a time."""
    errors = []
    step = max(_PIXELS_PER_STRIP // one.shape[1], _CELL)
    for top in range(0, len(one) - 2 * _MARGIN, step):
        rows = slice(top, top + step + 2 * _MARGIN)
        difference = gaussian_filter(np.subtract(one[rows], other[rows], dtype=np.float32), _BLUR)
        if is_resampled:
            difference = _without_resampling(difference, gaussian_filter(other[rows].astype(np.float32), _BLUR))
        strip = np.abs(difference[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN])
        for axis in (0, 1):
            strip = np.maximum.reduceat(strip, np.arange(0, strip.shape[axis], _CELL), axis)
        errors.append(strip.ravel())
    return np.concatenate(errors)


def _without_resampling(difference: Array, picture: Array) -> Array:
    """Take out what another program's resizing explains: a slight shift, stretch or softening of the whole."""
    down, across = np.gradient(picture)
    y, x = (np.linspace(-1, 1, side, dtype=np.float32) for side in picture.shape)
    causes = np.stack([down, down * y[:, None], across, across * x, laplace(picture)]).reshape(5, -1)
    weights = np.linalg.lstsq(causes @ causes.T, causes @ difference.ravel())[0]
    return np.asarray(difference - (weights @ causes).reshape(difference.shape))
