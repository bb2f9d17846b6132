"""A head on the backbone's features. Prediction needs NumPy only.

Its opinion is a kernel ridge regression, whose kernel is linear in all the features and Gaussian in their main
components. So it is stored as one weight for each feature, and a small point for each photograph that it was fitted to.
Faults and kinds are linear in the features.
"""

from collections.abc import Mapping

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.models.file import Model

Arrays = Mapping[str, Array]
_FARTHEST = 4  # deviations


def is_head(model: Model) -> bool:
    return "backbone" in model.arrays


def check_head(model: Model, features: int, faults: int, kinds: int) -> None:
    model.expect(backbone=(), intercept=(), poor_below=(), outputs=(2, "m"), ceilings=(2, "c"))
    model.expect(centre=(features,), deviation=(features,), emphasis=(features,), linear=(features,))
    model.expect(projection=(features, "d"), support=("n", "d"), weights=("n",))
    model.expect(faults=(features + 1, faults), kinds=(features + 1, kinds))


def standardised(head: Arrays, features: Array) -> Array:
    """Scale features to points of about unit length."""
    deviations = ((features - head["centre"]) / head["deviation"]).clip(-_FARTHEST, _FARTHEST)
    return np.asarray(deviations * head["emphasis"], np.float32)


def latent(head: Arrays, points: Array) -> Array:
    """Compute the regression's own value, for standardised rows."""
    nearness = gaussian(points @ head["projection"], head["support"])
    return np.asarray(points @ head["linear"] + nearness @ head["weights"] + head["intercept"])


def gaussian(rows: Array, columns: Array) -> Array:
    lengths = np.square(rows).sum(axis=1)[:, None] + np.square(columns).sum(axis=1)
    return np.asarray(np.exp(2 * rows @ columns.T - lengths))


def opinions(head: Arrays, points: Array, severities: Array) -> Array:
    """Predict opinions from 0 to 100. Few rated photographs have some faults, so the gravest one sets a ceiling."""
    ceilings = np.interp(severities.max(axis=1), *head["ceilings"])
    return np.asarray(np.minimum(np.interp(latent(head, points), *head["outputs"]), ceilings))


def linear_outputs(matrix: Array, points: Array) -> Array:
    """Apply a matrix whose last row has the intercepts."""
    return np.asarray(points @ matrix[:-1] + matrix[-1])


def widened(head: Arrays) -> dict[str, Array]:
    """Widen the large arrays, which are stored in 16 bits, since NumPy is slow to multiply those."""
    return {name: array.astype(np.float32) if array.dtype == np.float16 else array for name, array in head.items()}
