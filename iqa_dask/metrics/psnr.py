"""Peak signal-to-noise ratio."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from iqa_dask.arrays import Array
from iqa_dask.kernels.pixels import squared_error_rows
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture


def psnr(reference: ArrayLike, distorted: ArrayLike, *, data_range: float | None = None) -> float:
    """Peak signal-to-noise ratio over all channels, in decibels; infinite for identical images.

    >>> black = np.zeros((4, 4), np.uint8)
    >>> round(psnr(black, black + 1), 2)
    48.13
    """
    return Psnr()(reference, distorted, data_range)


@dataclass(frozen=True)
class Psnr(Metric):
    about = Info("psnr", "Peak signal-to-noise ratio, in decibels", "", range=(0, None), cost=1)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return (distorted.own(squared_error_rows(reference.rgb, distorted.rgb)),)

    def pool(self, *parts: Any) -> Score:
        return Score(decibels(parts[0].mean()))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        error = np.square(np.subtract(reference.rgb, distorted.rgb, dtype=np.float32)).mean(axis=2)
        loss: Array = np.sqrt(error) / 64
        return loss


def decibels(mean_squared_error: float) -> float:
    return 10 * math.log10(255**2 / mean_squared_error) if mean_squared_error else math.inf
