"""Shrinking by whole factors: for the small picture from which columns are computed, and after a JPEG's own."""

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.pixels import block_means
from iqa_dask.metrics.picture import Picture

SMALL_SIDE = 256


def box_factor(shape: Shape) -> int:
    """Return the whole factor that brings the shorter side closest above `SMALL_SIDE`."""
    return max(min(shape) // SMALL_SIDE, 1)


def box_shrink(picture: Picture) -> Picture:
    """Shrink an image, or a tile's own rows of it, by `box_factor`. What is small already stays as it is."""
    factor = box_factor(picture.shape)
    return picture.downscaled(factor, mirror=True) if factor > 1 else Picture(picture.own(picture.pixels))


def shrink_blocks(samples: Array, full_height: int, shrink: float) -> Array:
    """Go on shrinking a JPEG as its decoder would have, by up to `shrink` in all, with its blocks kept apart."""
    block = max(round(8 * len(samples) / full_height), 1)
    factor = max(one for one in range(1, block + 1) if block % one == 0 and (one == 1 or 8 * one / block <= shrink))
    return block_means(samples.reshape(*samples.shape[:2], -1), factor) if factor > 1 else samples
