"""Feature similarity. Equation numbers are the paper's."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.phase_congruency import phase_congruency
from iqa_dask.kernels.pixels import gradient_magnitude, similarity, yiq
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture, viewing_factor

T1, T2, T3, LAMBDA = 0.85, 160.0, 200.0, 0.03


class Features(NamedTuple):
    congruency: Array
    gradient: Array
    chroma: Array


@dataclass(frozen=True)
class Fsim(Metric):
    scale: int | None = None

    about = Info(
        "fsim",
        "Similarity of phase congruency and gradients, at the viewing scale",
        "Zhang, Zhang, Mou and Zhang (2011)",
        range=(0, 1),
        cost=10,
        smallest=8,
    )

    def __post_init__(self) -> None:
        self.require_whole("scale", 1, 1024)

    def check(self, shape: Shape) -> None:
        self.require(shape, (self.info.smallest - 1) * (self.scale or 1) + 1)

    def halo(self, shape: Shape) -> int:
        return viewing_factor(shape, self.scale)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        factor = viewing_factor(reference.shape, self.scale)
        return reference.downscaled(factor, mirror=False), distorted.downscaled(factor, mirror=False)

    def pool(self, *parts: Any) -> Score:
        local, weight = self.local_similarity(*parts), importance(*parts)
        total = weight.sum(dtype=float)
        return Score(float((local * weight).sum(dtype=float) / total if total else local.mean(dtype=float)))  # (7)

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        return 1 - self.local_similarity(*self.measure(reference, distorted, None))

    def local_similarity(self, reference: Picture, distorted: Picture) -> Array:
        congruency = similarity(features(reference).congruency, features(distorted).congruency, T1)  # (4)
        local: Array = congruency * gradient_similarity(reference, distorted)  # (6)
        return local


@dataclass(frozen=True)
class FsimC(Fsim):
    about = replace(Fsim.about, name="fsimc", summary="FSIM with colour, at the viewing scale")

    def local_similarity(self, reference: Picture, distorted: Picture) -> Array:
        s_i, s_q = similarity(features(reference).chroma, features(distorted).chroma, T3)  # (9)
        local: Array = super().local_similarity(reference, distorted) * _real_power(s_i * s_q)  # (10), (11)
        return local


def features(view: Picture) -> Features:
    return view.derive(_features)


def _features(view: Picture) -> Features:
    if view.pixels.shape[2] == 1:
        luminance, chroma = view.plane, np.zeros((2, *view.plane.shape), np.float32)
    else:
        planes = yiq(view.pixels)  # (8)
        luminance, chroma = Picture(planes[0]).plane, planes[1:]
    return Features(phase_congruency(luminance), gradient_magnitude(luminance, 3 / 16, 10 / 16), chroma)


def gradient_similarity(reference: Picture, distorted: Picture) -> Array:
    return similarity(features(reference).gradient, features(distorted).gradient, T2)  # (5)


def importance(reference: Picture, distorted: Picture) -> Array:
    weight: Array = np.maximum(features(reference).congruency, features(distorted).congruency)
    return weight


def _real_power(base: Array) -> Array:
    """The real part of base^λ, which is what the authors' code takes where the base is negative."""
    with np.errstate(divide="ignore"):
        power: Array = np.exp(LAMBDA * np.log(np.abs(base)))
    power[base < 0] *= np.cos(LAMBDA * np.pi)
    return power
