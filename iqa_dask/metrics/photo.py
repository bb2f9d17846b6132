"""The quality of a real photograph, as people rate it when they see it whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics import nferm, photo_features
from iqa_dask.metrics.base import Info, Parts, Score, TrainedMetric
from iqa_dask.metrics.photo_faults import FAULTS, causes, ceiling, severities
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.regressor import check_regressor, predict

VIEW = 512 * 512
FEATURE_COUNT = len(nferm.FEATURES) + photo_features.COUNT
_SHORTEST_SIDE = 96
_LEFT_TO_LANCZOS = 1.5


def features(image: Picture) -> Array:
    """Those that the regressor takes, then the severity of each fault."""
    metric = Photo()
    metric.check(image.shape)
    return _pooled_features(*metric.measure(image, image, None))


def capped(prediction: float, found: Array) -> float:
    return min(max(prediction, 0), ceiling(found[FEATURE_COUNT:]))


@dataclass(frozen=True)
class Photo(TrainedMetric):
    about = Info(
        "photo",
        "Predicted opinion of a real photograph, at the viewing size",
        "",
        range=(0, 100),
        cost=25,
        smallest=16,
        needs_reference=False,
        view=VIEW,
        note_column="photo_causes",
        note_is_cause=True,
    )

    def __post_init__(self) -> None:
        if self.model:
            check_regressor(self.model, FEATURE_COUNT)
            self.model.expect(poor_below=())

    @property
    def poor_below(self) -> float:
        return float(self.trained.arrays["poor_below"])

    def halo(self, shape: Shape) -> int:
        return _box_factor(shape)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        factor = _box_factor(distorted.shape)
        return (distorted.downscaled(factor, mirror=True) if factor > 1 else Picture(distorted.own(distorted.pixels)),)

    def pool(self, *parts: Any) -> Score:
        found = _pooled_features(*parts)
        value = capped(predict(self.trained, found).value, found)
        return Score(value, ", ".join(causes(found[-len(FAULTS) :])) if value < self.poor_below else "")


def _box_factor(shape: Shape) -> int:
    return max(min(int((shape[0] * shape[1] / VIEW) ** 0.5 / _LEFT_TO_LANCZOS), min(shape) // _SHORTEST_SIDE), 1)


def _pooled_features(decoded: Picture) -> Array:
    """A small image is enlarged to the viewing size, as a screen would show it."""
    decoded, (height, width) = decoded.eight_bit, decoded.shape
    shorter = max((VIEW * min(height, width) / max(height, width)) ** 0.5, _SHORTEST_SIDE)
    sides = round(shorter), round(VIEW / shorter)
    view = Picture(resized(decoded.pixels, sides if height <= width else sides[::-1]))
    scene = photo_features.Scene(view)
    return np.concatenate([nferm.features(view), photo_features.scene_features(scene), severities(scene, decoded)])
