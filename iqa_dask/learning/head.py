"""Fitting a head on the backbone's features, from nothing or on top of another."""

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.stats import rankdata
from sklearn.utils.extmath import randomized_svd

from iqa_dask.arrays import Array
from iqa_dask.models.head import Arrays, gaussian, latent, standardised, widened

_COMPONENTS, _GAMMA, _LINEAR_SHARE, _OPINION_WEIGHT = 96, 1.6, 0.7, 0.5
_PENALTIES = (0.45, 0.9, 2, 5, 20)
_SAME_PICTURE = 0.995  # of the Gaussian; another shot of the scene is far lower


def embedding(features: Array, emphasis: Array) -> dict[str, Array]:
    """Make a head that knows how these features spread, and no opinions yet."""
    head = {"centre": features.mean(axis=0), "deviation": features.std(axis=0) + 1e-6, "emphasis": emphasis}
    components = randomized_svd(standardised(head, features), _COMPONENTS, n_iter=2, random_state=0)[2].T
    return without_opinions(head | {"projection": (components * np.sqrt(_GAMMA)).astype(np.float16)})


def without_opinions(head: Arrays) -> dict[str, Array]:
    features, components = head["projection"].shape
    nothing: Arrays = {
        "linear": np.zeros(features),
        "support": np.zeros((0, components), np.float16),
        "weights": np.zeros(0),
    }
    return {**head, **nothing, "intercept": np.array(0.0)}


class HeadFitter:
    """Photographs as `base` sees them. Heads that are fitted to any of them add to what `base` knows."""

    def __init__(self, base: Arrays, features: Array) -> None:
        self._base, wide = base, widened(base)
        self.points = standardised(wide, features)
        self._support = (self.points @ wide["projection"]).astype(np.float16)
        self._prior = latent(wide, self.points)
        support = self._support.astype(np.float32)
        self.kernel = _LINEAR_SHARE * (self.points @ self.points.T) + gaussian(support, support)

    @property
    def known_to_base(self) -> int:
        """Count the images that `base` was fitted to."""
        nearness = gaussian(self._support.astype(np.float32), self._base["support"].astype(np.float32))
        return int((nearness > _SAME_PICTURE).any(axis=1).sum())

    def fit(self, rows: Array, opinions: Array, groups: Array, importance: Array | float = 1) -> dict[str, Array]:
        """Fit a head to those rows, whose `opinions` run from 0 to 100."""
        target = target_of(opinions)
        prior = self._prior[rows]
        trust = float(_standard(prior) @ target / len(target) / prior.std()) if prior.std() else 0.0
        residual = target - trust * prior
        weights = _best_weights(self.kernel[np.ix_(rows, rows)], residual - residual.mean(), groups, importance)
        shares = np.linspace(0, 1, 41)
        outputs = [
            [target.min() - 2, *np.quantile(target, shares), target.max() + 2],
            [0, *np.quantile(opinions, shares), 100],
        ]
        linear = trust * self._base["linear"] + _LINEAR_SHARE * (weights @ self.points[rows])
        return {
            **self._base,
            "linear": linear.astype(np.float32),
            "support": np.concatenate([self._base["support"], self._support[rows]]),
            "weights": np.concatenate([trust * self._base["weights"], weights]).astype(np.float32),
            "intercept": np.array(trust * self._base["intercept"] + residual.mean()),
            "outputs": np.array(outputs),
        }


def target_of(opinions: Array) -> Array:
    """Make the regression's target, which is mostly the opinions' rank, since they crowd near the top."""
    return np.asarray(_standard(rankdata(opinions)) + _OPINION_WEIGHT * _standard(opinions))


def inverse_of(kernel: Array, penalty: Array | float) -> Array:
    factor, invert = get_lapack_funcs(("potrf", "potri"), (kernel,))
    penalised = kernel.copy().T  # which is symmetric, and now in LAPACK's order
    penalised[np.diag_indices(len(kernel))] += penalty
    upper = invert(factor(penalised, overwrite_a=True)[0], overwrite_c=True)[0]
    return np.asarray(upper + np.triu(upper, 1).T)


def held_out_errors(inverse: Array, targets: Array, groups: Array) -> Array:
    """Compute each row's error under a ridge regression that saw none of its group.

    It is exact, and needs no refitting.
    """
    errors = inverse @ targets.astype(inverse.dtype)
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        errors[rows] = np.linalg.solve(inverse[np.ix_(rows, rows)], errors[rows])
    return np.asarray(errors)


def _best_weights(kernel: Array, target: Array, groups: Array, importance: Array | float) -> Array:
    """Search for the best penalty. The error has one minimum, so the search ends once it rises."""
    least, weights = np.inf, np.zeros(len(target), np.float32)
    for penalty in _PENALTIES:
        inverse = inverse_of(kernel, penalty / importance)
        if (error := np.mean(importance * np.square(held_out_errors(inverse, target, groups)))) > least:
            break
        least, weights = float(error), inverse @ target.astype(np.float32)
    return weights


def _standard(values: Array) -> Array:
    return np.asarray((values - values.mean()) / (values.std() or 1))
