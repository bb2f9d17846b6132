"""The no-reference free-energy-based robust metric, as its authors' code computes it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.pixels import half_size, row_moments, squared_error_rows
from iqa_dask.kernels.windows import contrast_structure_rows, gaussian, local_spreads
from iqa_dask.metrics.base import Info, Parts, Score, TrainedMetric, UndefinedError
from iqa_dask.metrics.free_energy import entropy, prediction, residual_counts
from iqa_dask.metrics.fsim import Fsim, gradient_similarity, importance
from iqa_dask.metrics.picture import Picture, viewing_factor
from iqa_dask.metrics.psnr import decibels
from iqa_dask.metrics.scene_statistics import mscn, shape_and_variance
from iqa_dask.models.regressor import check_regressor, predict

FEATURES = tuple(f"x{number}" for number in range(1, 24))
GROUPS = {"f01-f13": range(10, 23), "f14-f19": range(4, 10), "f20-f23": range(4)}  # the paper's Table IX

_WINDOWS = (11, 7, 3)
# The authors' lines from structural degradation to free energy: rim then core; by window; map a then b.
_SLOPES = np.array(
    [
        [-13.279345, -7.986105, -13.019297, -7.842699, -12.398949, -6.768731],
        [-13.326411, -8.001280, -13.095964, -7.845143, -12.377523, -6.825502],
    ]
)
_OFFSETS = np.array(
    [
        [15.194313, 8.296115, 14.988377, 8.321878, 14.807989, 8.166230],
        [15.235676, 8.309295, 15.050981, 8.328219, 14.794909, 8.197329],
    ]
)


def features(image: Picture) -> Array:
    metric = Nferm()
    metric.check(image.shape)
    return _pooled_features(*metric.measure(image, image, None))


@dataclass(frozen=True)
class Nferm(TrainedMetric):
    about = Info(
        "nferm",
        "Predicted opinion of compression, noise and blur, at full resolution",
        "Gu, Zhai, Yang and Zhang (2015)",
        range=(None, None),
        cost=100,
        smallest=41,
        higher_is_better=False,
        needs_reference=False,
        note_column="nferm_warning",
        feature_names=tuple(FEATURES),
    )

    def __post_init__(self) -> None:
        if self.model:
            check_regressor(self.model, len(FEATURES))

    @property
    def info(self) -> Info:
        return replace(self.about, higher_is_better=bool(self.model and self.model.arrays["higher_is_better"]))

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if max(shape) < 43:
            raise UndefinedError(
                f"nferm needs one side of at least 43 pixels, and the image is {shape[1]} x {shape[0]}."
            )

    def halo(self, shape: Shape) -> int:
        return max(42, viewing_factor(shape) // 2 + 15)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        factor = viewing_factor(distorted.shape)
        near = distorted.within(factor // 2 + 15)
        grey, predicted = near.grey, prediction(near)
        no_columns = np.zeros(near.shape[1])
        return (
            near.own(row_moments(mscn(grey.plane))),
            near.own(row_moments(mscn(half_size(grey.plane))), 2),
            *(image.downscaled(factor, mirror=mirror) for mirror in (True, False) for image in (grey, predicted)),
            near.own(contrast_structure_rows(predicted.plane, grey.plane, gaussian(11), no_columns))
            / (near.shape[1] - 10),
            residual_counts(near),
            *(_structure_rows(distorted, size) for size in _WINDOWS),
        )

    def pool(self, *parts: Any) -> Score:
        return self.predict(_pooled_features(*parts))

    def predict(self, features: Array) -> Score:
        value, unfamiliar = predict(self.trained, features)
        warning = "The image is unlike those that the model was trained on, so its score is unreliable."
        return Score(value, warning if unfamiliar else "", features)


def _pooled_features(
    full_moments: Array,
    half_moments: Array,
    mirrored: Picture,
    mirrored_prediction: Picture,
    view: Picture,
    predicted_view: Picture,
    contrast_structure: Array,
    counts: Array,
    *structure: Array,
) -> Array:
    energy = entropy(counts)
    degradation = np.concatenate(list(map(_rim_and_core, structure, _WINDOWS)), axis=1)
    return np.array(
        [
            *shape_and_variance(full_moments),
            *shape_and_variance(half_moments),
            min(decibels(squared_error_rows(mirrored.pixels, mirrored_prediction.pixels).mean()), 1000),
            importance(view, predicted_view).mean(dtype=float),
            gradient_similarity(view, predicted_view).mean(dtype=float),
            Fsim().pool(predicted_view, view).value,
            *contrast_structure.mean(axis=0)[:2],
            energy,
            *(_SLOPES * (-degradation if energy > 5 else degradation) + _OFFSETS - energy).reshape(-1),
        ]
    )


def _is_core(count: int, size: int) -> Array:
    """Which rows or columns of a map lie inside JPEG's blocks, which are 4 wide at half size."""
    core: Array = (np.arange(count) + size - 1) % 4 % 3 != 0
    return core


def _structure_rows(image: Picture, size: int) -> Array:
    """For each row: over all columns and over the core's, the sums of map a, of map b and of 1."""
    taps = gaussian(size)
    y, mu, u, v = (Picture(plane).plane for plane in local_spreads(image.grey.halved(mirror=True).plane, taps))
    core = _is_core(y.shape[1] - size + 1, size).astype(float)
    a, b = (contrast_structure_rows(*pair, taps, core)[:, 1:] for pair in ((y, mu), (u, v)))
    return image.own(np.stack([a, b, np.broadcast_to([len(core), core.sum()], a.shape)], axis=2), 2)


def _rim_and_core(rows: Array, size: int) -> Array:
    core = rows[_is_core(len(rows), size), 1].sum(axis=0)
    sums = np.array([rows[:, 0].sum(axis=0) - core, core])
    means: Array = sums[:, :2] / sums[:, 2:]
    return means
