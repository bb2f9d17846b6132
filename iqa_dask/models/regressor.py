"""A fitted regressor with a Gaussian kernel. Prediction needs NumPy only."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.models.file import Model


class Prediction(NamedTuple):
    value: float
    unfamiliar: bool  # further from the training data than nearly all of it is from the rest


def check_regressor(model: Model, feature_count: int) -> None:
    model.expect(columns=("f",), knots=("f", "k"), levels=("k",))
    model.expect(intercept=(), gamma=(), reach=(), higher_is_better=())
    if "projection" in model.arrays:
        model.expect(columns=("f",), projection=("f", "d"), support=("n", "d"), weights=("n",), outputs=(2, "m"))
    else:
        model.expect(columns=("f",), support=("n", "f"), weights=("n",))
    columns = model.arrays["columns"]
    if columns.dtype.kind != "i" or columns.min() < 0 or columns.max() >= feature_count:
        raise UsageError(f"This {model.kind} model uses features that do not exist; train it again.")


def scaled(features: Array, knots: Array, levels: Array) -> Array:
    """Map each feature through its `knots` onto `levels`, and straight on beyond the outer ones."""
    segment = np.clip((features[..., None] >= knots).sum(axis=-1) - 1, 0, len(levels) - 2)
    low, high = (knots[np.arange(len(knots)), segment + step] for step in (0, 1))
    share = np.divide(features - low, high - low, out=np.full(features.shape, 0.5), where=high > low)
    result: Array = levels[segment] + share * (levels[segment + 1] - levels[segment])
    return result


def placed(arrays: Mapping[str, Array], features: Array) -> Array:
    """Find where features lie in the space of the support. Those that are projected stay within their knots."""
    points = scaled(features[..., arrays["columns"]].astype(float), arrays["knots"], arrays["levels"])
    if "projection" in arrays:
        return np.asarray(points.clip(*arrays["levels"][[0, -1]]) @ arrays["projection"])
    return points


def predict(model: Model, features: Array) -> Prediction:
    arrays = model.arrays
    distances = np.square(arrays["support"] - placed(arrays, features)).sum(axis=1)
    value = (arrays["weights"] * np.exp(-arrays["gamma"] * distances)).sum() + arrays["intercept"]
    value = np.interp(value, *arrays["outputs"]) if "outputs" in arrays else value
    return Prediction(float(value), bool(distances.min() > arrays["reach"] ** 2))
