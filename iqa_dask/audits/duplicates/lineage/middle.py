"""The part of a picture by which it is compared with its copies: its middle, in whole blocks of JPEG's."""

import numpy as np
from PIL import Image

from iqa_dask.arrays import Array, Shape

_SIDE = 768


def middle(luma: Array) -> Array:
    top, left, bottom, right = _edges(luma.shape)
    return luma[top:bottom, left:right].astype(np.float32)


def resampled_middle(luma: Array, model: Shape, shape: Shape, resampling: Image.Resampling) -> Array:
    """Resample what the middle of a copy of the size `model` shows, brought to `shape`."""
    height, width = luma.shape
    top, left, bottom, right = _edges(model)
    box = left * width / model[1], top * height / model[0], right * width / model[1], bottom * height / model[0]
    resized = Image.fromarray(luma).resize((shape[1], shape[0]), resampling, box)
    return np.asarray(resized, np.float32)


def _edges(shape: Shape) -> tuple[int, int, int, int]:
    top, left = (max(side - _SIDE, 0) // 16 * 8 for side in shape)
    height, width = (min(side, _SIDE) // 8 * 8 for side in shape)
    return top, left, top + height, left + width
