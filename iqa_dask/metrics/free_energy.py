"""Free energy: how much of an image a local linear model fails to predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.autoregression import REACH, predict, residual_histogram
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture


@dataclass(frozen=True)
class FreeEnergy(Metric):
    about = Info(
        "free_energy",
        "Unpredictable detail, in bits: noise raises it and blur lowers it",
        "Gu, Zhai, Yang and Zhang (2015)",
        range=(0, 9),
        cost=35,
        smallest=9,
        higher_is_better=False,
        needs_reference=False,
    )

    def halo(self, shape: Shape) -> int:
        return REACH

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return (residual_counts(distorted),)

    def pool(self, *parts: Any) -> Score:
        return Score(entropy(parts[0]))


def prediction(image: Picture) -> Picture:
    return image.derive(_predict)


def _predict(image: Picture) -> Picture:
    return image.like(predict(image.grey.plane))


def residual_counts(image: Picture) -> Array:
    return residual_histogram(image.own(image.grey.plane), image.own(prediction(image).plane))[None]


def entropy(counts: Array) -> float:
    p = (1 + 2 * counts.sum(axis=0)) / (511 + 2 * counts.sum())
    return float(-(p * np.log2(p)).sum())
