"""Peak signal-to-noise ratio."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.pixels import squared_error_rows
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture


@dataclass(frozen=True)
class Psnr(Metric):
    luma: bool = False

    about = Info("psnr", "Peak signal-to-noise ratio, in decibels", "", range=(0, None), cost=1)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        if self.luma:
            error = np.subtract(reference.luma.plane, distorted.luma.plane, dtype=np.float64)
            return (distorted.own(np.square(error).mean(axis=1)),)
        return (distorted.own(squared_error_rows(reference.rgb, distorted.rgb)),)

    def pool(self, *parts: Any) -> Score:
        return Score(decibels(parts[0].mean()))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        if self.luma:
            reference, distorted = reference.luma, distorted.luma
        error = np.square(np.subtract(reference.rgb, distorted.rgb, dtype=np.float32)).mean(axis=2)
        loss: Array = np.sqrt(error) / 64
        return loss


def decibels(mean_squared_error: float) -> float:
    return 10 * math.log10(255**2 / mean_squared_error) if mean_squared_error else math.inf
