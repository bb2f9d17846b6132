"""Random 8 x 8 blocks, which workers draw from the training images."""

from dataclasses import dataclass

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import RowError
from iqa_dask.metrics.picture import Picture

SIDE = 8


@dataclass(frozen=True)
class Sampler:
    """An image's blocks depend on the seed and its row alone, not on the batch that it is in."""

    count: int
    seed: int
    grey: bool

    def __call__(self, picture: Picture, row: int) -> Array:
        """Sample blocks at random places, shaped (count, rows, columns, channels)."""
        if min(picture.shape) < SIDE:
            raise RowError("partial", f"The image is smaller than a block of {SIDE} x {SIDE}.")
        random = np.random.RandomState([self.seed, row])
        top, left = (random.randint(side - SIDE + 1, size=(self.count, 1, 1)) for side in picture.shape)
        pixels = picture.grey.pixels if self.grey else picture.rgb
        return np.asarray(pixels[top + np.arange(SIDE)[:, None], left + np.arange(SIDE)], np.float32)
