"""Structural similarity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.windows import gaussian, ssim_rows
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture, viewing_factor

WINDOW = gaussian(11)


@dataclass(frozen=True)
class Ssim(Metric):
    downsample: bool = False
    luma: bool = False

    about = Info(
        "ssim",
        "Structural similarity, at full resolution",
        "Wang, Bovik, Sheikh and Simoncelli (2004)",
        range=(-1, 1),
        cost=10,
        smallest=11,
    )

    def halo(self, shape: Shape) -> int:
        return viewing_factor(shape) if self.downsample else 10

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        if self.downsample:
            return self._judged(reference), self._judged(distorted)
        return (distorted.own(row_means(self._judged(reference), self._judged(distorted))),)

    def pool(self, *parts: Any) -> Score:
        rows = row_means(*parts) if self.downsample else parts[0]
        return Score(float(rows[:, 0].mean()))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        return 1 - local_ssim(self._judged(reference), self._judged(distorted))

    def _judged(self, picture: Picture) -> Picture:
        grey = picture.luma if self.luma else picture.grey
        return grey.downscaled(viewing_factor(picture.shape), mirror=True) if self.downsample else grey


def row_means(reference: Picture, distorted: Picture) -> Array:
    """For each row of windows, the mean SSIM and the mean of its contrast-structure term."""
    return distorted.derive(_row_means, reference)


def _row_means(distorted: Picture, reference: Picture) -> Array:
    return ssim_rows(reference.plane, distorted.plane, WINDOW, np.empty((0, 0), np.float32))


def local_ssim(reference: Picture, distorted: Picture) -> Array:
    inside = np.empty((reference.shape[0] - 10, reference.shape[1] - 10), np.float32)
    ssim_rows(reference.plane, distorted.plane, WINDOW, inside)
    return np.pad(inside, 5, "edge")
