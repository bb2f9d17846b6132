"""Lanczos resampling."""

import numpy as np

from iqa_dask.arrays import Array, Shape


def resized(pixels: Array, shape: Shape) -> Array:
    """(rows, columns, channels) at another size, by Pillow's three-lobed filter, in the same type."""
    from PIL import Image

    def resample(plane: Array) -> Array:
        return np.asarray(Image.fromarray(plane).resize(shape[::-1], Image.Resampling.LANCZOS))

    if pixels.shape[:2] == shape:
        return pixels
    if pixels.dtype == np.uint8:
        return resample(pixels) if pixels.shape[2] == 3 else resample(pixels[..., 0])[..., None]
    planes = np.dstack([resample(plane.astype(np.float32)) for plane in np.moveaxis(pixels, 2, 0)])
    return np.rint(planes).clip(0, 65535).astype(np.uint16) if pixels.dtype == np.uint16 else planes.clip(0, 255)
