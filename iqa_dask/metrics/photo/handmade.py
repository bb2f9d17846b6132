"""The model of `photo` that needs no download: hand-made features under a kernel ridge regression."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics import nferm
from iqa_dask.metrics.base import Score
from iqa_dask.metrics.photo import scene
from iqa_dask.metrics.photo.faults import FAULTS, causes, ceiling, severities
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.viewing import SHORTEST_SIDE
from iqa_dask.models.file import Model
from iqa_dask.models.regressor import check_regressor, predict

VIEW = 512 * 512
FEATURE_COUNT = len(nferm.FEATURES) + scene.COUNT


def check_model(model: Model) -> None:
    check_regressor(model, FEATURE_COUNT)
    model.expect(poor_below=())


def features(decoded: Picture) -> Array:
    """Those that the regressor takes, then the severity of each fault."""
    decoded = decoded.eight_bit
    view = view_of(decoded)
    seen = scene.Scene(view)
    return np.concatenate([nferm.features(view), scene.scene_features(seen), severities(seen, decoded)])


def view_of(decoded: Picture) -> Picture:
    """A small image is enlarged, as on a screen."""
    height, width = decoded.shape
    shorter = max((VIEW * min(height, width) / max(height, width)) ** 0.5, SHORTEST_SIDE)
    sides = round(shorter), round(VIEW / shorter)
    return Picture(resized(decoded.pixels, sides if height <= width else sides[::-1]))


def judged(model: Model, decoded: Picture) -> Score:
    found = features(decoded)
    value = capped(predict(model, found).value, found)
    return Score(value, ", ".join(causes(found[-len(FAULTS) :])) if value < model.arrays["poor_below"] else "")


def capped(prediction: float, found: Array) -> float:
    return min(max(prediction, 0), ceiling(found[FEATURE_COUNT:]))
