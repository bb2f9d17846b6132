"""The small picture from which columns are computed."""

from iqa_dask.arrays import Shape
from iqa_dask.metrics.picture import Picture

SMALL_SIDE = 256


def box_factor(shape: Shape) -> int:
    """Return the whole factor that brings the shorter side closest above `SMALL_SIDE`."""
    return max(min(shape) // SMALL_SIDE, 1)


def box_shrink(picture: Picture) -> Picture:
    """Shrink an image, or a tile's own rows of it, by `box_factor`. What is small already stays as it is."""
    factor = box_factor(picture.shape)
    return picture.downscaled(factor, mirror=True) if factor > 1 else Picture(picture.own(picture.pixels))
