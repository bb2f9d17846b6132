"""Multi-scale structural similarity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.ssim import local_ssim, row_means

EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


@dataclass(frozen=True)
class MsSsim(Metric):
    about = Info(
        "ms_ssim",
        "Structural similarity over five scales, from full resolution down",
        "Wang, Simoncelli and Bovik (2003)",
        range=(0, 1),
        cost=13,
        smallest=161,
    )

    def halo(self, shape: Shape) -> int:
        return 160

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return tuple(
            distorted.own(row_means(*pair), 2**level) for level, pair in enumerate(_pyramid(reference, distorted))
        )

    def pool(self, *parts: Any) -> Score:
        means = [rows[:, 1].mean() for rows in parts[:-1]] + [parts[-1][:, 0].mean()]
        return Score(float(np.prod(np.maximum(means, 0) ** np.array(EXPONENTS))))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        height, width = reference.shape
        quality = np.ones(reference.shape, np.float32)
        for level, pair in enumerate(_pyramid(reference, distorted)):
            local = local_ssim(*pair).clip(0) ** EXPONENTS[level]
            quality *= local.repeat(2**level, axis=0).repeat(2**level, axis=1)[:height, :width]
        return 1 - quality


def _pyramid(reference: Picture, distorted: Picture) -> Iterator[tuple[Picture, Picture]]:
    pair = reference.grey, distorted.grey
    yield pair
    for _ in EXPONENTS[1:]:
        pair = pair[0].halved(mirror=True), pair[1].halved(mirror=True)
        yield pair
