"""Gradient magnitude similarity deviation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.pixels import gradient_magnitude, similarity
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture


@dataclass(frozen=True)
class Gmsd(Metric):
    about = Info(
        "gmsd",
        "Deviation of gradient similarity, at half resolution",
        "Xue, Zhang, Mou and Bovik (2014)",
        range=(0, 0.5),
        cost=4,
        smallest=3,
        higher_is_better=False,
    )

    def halo(self, shape: Shape) -> int:
        return 2

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        loss = distorted.own(self.loss_map(reference, distorted), 2).astype(float)
        return loss.mean(axis=1), np.square(loss).mean(axis=1)

    def pool(self, *parts: Any) -> Score:
        means, squares = parts
        return Score(float(np.sqrt(max(squares.mean() - means.mean() ** 2, 0))))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        return 1 - similarity(reference.derive(_prewitt), distorted.derive(_prewitt), 170.0)


def _prewitt(picture: Picture) -> Array:
    return gradient_magnitude(picture.grey.halved(mirror=False).plane, 1 / 3, 1 / 3)
