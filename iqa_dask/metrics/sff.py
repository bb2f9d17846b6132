"""Sparse feature fidelity. Equation numbers are the paper's."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.errors import UsageError
from iqa_dask.kernels.blocks import block_differences, block_features
from iqa_dask.kernels.pixels import similarity
from iqa_dask.metrics.base import Info, Parts, Score, TrainedMetric
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.file import Model, is_model
from iqa_dask.models.matrix import read_matrix

C, C_M, T_V, LAMBDA = 0.08, 0.001, 0.4, 0.8


@dataclass(frozen=True)
class Sff(TrainedMetric):
    about = Info(
        "sff",
        "Fidelity of sparse colour features, at full resolution",
        "Chang, Yang, Gan and Wang (2013)",
        range=(-1, 1),
        cost=5,
        smallest=9,
    )

    def __post_init__(self) -> None:
        if self.model:
            self.model.expect(detector=(8, 192))

    @classmethod
    def parse_model(cls, data: bytes, name: str) -> Model:
        return super().parse_model(data, name) if is_model(data) else from_matrix(read_matrix(data, name), name)

    def halo(self, shape: Shape) -> int:
        return 1

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        sums_r, a, response = reference.derive(_responses, self.trained)
        sums_d, b = block_features(distorted.rgb, _weights(self.trained))  # (13)
        difference = block_differences(reference.rgb, distorted.rgb, sums_r - sums_d)  # (10)
        fidelity = _sum_of_8(similarity(a, b, C)) / 8  # (18), inner sum
        return tuple(distorted.own(values, 8) for values in (difference, response, fidelity, sums_r, sums_d))

    def pool(self, *parts: Any) -> Score:
        difference, response, fidelity, sums_r, sums_d = (values.reshape(-1) for values in parts)
        luminance = _luminance_correlation(sums_r, sums_d)
        return Score(LAMBDA * luminance + (1 - LAMBDA) * _feature_similarity(difference, response, fidelity))  # (22)

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        loss: Array = 1 - self.measure(reference, distorted, None)[2]
        return loss


def _feature_similarity(difference: Array, response: Array, fidelity: Array) -> float:
    kept = _upper_half(difference)  # (11)
    response, fidelity = response[kept], fidelity[kept]
    visible = np.flatnonzero(response > T_V * response.mean(dtype=float))  # (15), (17)
    return float((fidelity[visible] if len(visible) else fidelity).mean(dtype=float))


def _luminance_correlation(sums_r: Array, sums_d: Array) -> float:
    kept = _upper_half(np.abs(sums_r - sums_d))  # (19)
    r, d = (sums[kept].astype(float) / 192 for sums in (sums_r, sums_d))
    r, d = r - r.mean(), d - d.mean()
    return float(((r * d).sum() + C_M) / (np.sqrt((r * r).sum() * (d * d).sum()) + C_M))  # (21)


def _upper_half(values: Array) -> Array:
    """Where values reach their median. None lies between the middle two, so the upper one serves."""
    return np.flatnonzero(values >= np.partition(values, values.size // 2)[values.size // 2])


def _responses(reference: Picture, model: Model) -> tuple[Array, Array, Array]:
    sums, a = block_features(reference.rgb, _weights(model))
    return sums, a, _sum_of_8(a * a)  # (16)


def _sum_of_8(values: Array) -> Array:
    summed: Array = np.einsum("ijk->ij", values)  # several times faster than `sum` on so short an axis
    return summed


@lru_cache(maxsize=4)
def _weights(model: Model) -> Array:
    """The detector's elements run row + 8·column + 64·channel; the kernel wants them in memory order."""
    by_channel_column_row = model.arrays["detector"].reshape(8, 3, 8, 8)
    return np.ascontiguousarray(by_channel_column_row.transpose(3, 2, 1, 0).reshape(8, 24, 8), np.float32)


def from_matrix(matrix: Array, name: str) -> Model:
    if matrix.shape not in ((8, 192), (192, 8)):
        size = " x ".join(map(str, matrix.shape))
        raise UsageError(f"{name} holds {size} numbers, but an SFF detector is 8 x 192.")
    return Model("sff", {"detector": matrix if len(matrix) == 8 else matrix.T})
