"""Whether a decoded JPEG shows that its blocks were miscounted.

Each block's colour is coded as a difference from the last one's, and its place is known only by counting. So all that
follows a loss is tinted and slides sideways. That leaves a seam along the edges of the coded units: one row long where
the loss is, and from top to bottom where the picture now wraps around.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.readers.jpeg_segments import Frame

_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32).T
# An edge is a step if it is this much steeper than the picture on both its sides.
_STEP_RATIO, _STEP_LEVELS = 1.5, 8
# A line is a seam if its share of steps is this far above the whole picture's, which coarse coding raises.
_SEAM_SHARE = 0.45
_MIN_UNITS = 4  # a side


def may_have_a_seam(pixels: Array, frame: Frame) -> bool:
    """Look for a seam in RGB pixels of full size. A picture that is too small to tell may have one."""
    height = 8 * max(component.down for component in frame.components)
    width = 8 * max(component.across for component in frame.components)
    if frame.height < _MIN_UNITS * height or frame.width < _MIN_UNITS * width:
        return True
    across, down = _steps(pixels, height, width), _steps(pixels.swapaxes(0, 1), width, height)
    return _has_seam(across) or _has_seam(down)


def _steps(pixels: Array, height: int, width: int) -> Array:
    """Tell of each unit below the first row whether its top edge is a step."""
    tops = np.arange(height, len(pixels) - 2, height)
    units = pixels.shape[1] // width

    def steepness(lines: Array) -> Array:
        difference = (pixels[lines].astype(np.float32) - pixels[lines - 1]) @ _TO_YCBCR
        by_unit = np.abs(difference[:, : units * width]).reshape(len(lines), units, width, 3)
        return np.asarray(by_unit.mean(axis=2).sum(axis=2))

    beside = (steepness(tops - 2) + steepness(tops + 2)) / 2
    return np.asarray(steepness(tops) > _STEP_RATIO * beside + _STEP_LEVELS)


def _has_seam(steps: Array) -> bool:
    # A seam starts anywhere in a row, and goes on in the next.
    length = steps.shape[1]
    shares = np.convolve(steps.ravel(), np.full(length, 1 / length), "valid")
    return bool(shares.max() - steps.mean() > _SEAM_SHARE)
