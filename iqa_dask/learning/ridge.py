"""The regressor of `photo` without its network: kernel ridge, whose leave-one-out error is exact and cheap."""

from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.metrics.pairwise import euclidean_distances

from iqa_dask.arrays import Array
from iqa_dask.learning.rated import Rated
from iqa_dask.metrics.photo.handmade import FEATURE_COUNT
from iqa_dask.models.regressor import placed, scaled
from iqa_dask.stats.correlation import area_under_roc

MAX_ROWS = 8000  # beyond this the kernel matrix is too slow to factor, and a seeded sample is used
_SHARES = np.array([0.002, 0.01, 0.03, 0.08, 0.16, 0.27, 0.38, 0.5, 0.62, 0.73, 0.84, 0.92, 0.97, 0.99, 0.998])
_DIMENSIONS, _WHITENING, _OPINION_WEIGHT = 128, 0.2, 0.7
_GAMMAS, _RIDGES = (0.15, 0.3, 0.6), (0.03, 0.1, 0.3, 1, 3)


def fit_ridge(rated: Rated) -> dict[str, Array]:
    """Fit a kernel ridge regression.

    `rated.opinions` run from 0 to 100. Half of the target is their rank, since they crowd near the top.
    """
    rated = rated[np.sort(np.random.RandomState(0).permutation(len(rated.opinions))[:MAX_ROWS])]
    arrays = _embedding(rated.features[:, :FEATURE_COUNT])
    support = placed(arrays, rated.features).astype(np.float16)
    ranks = (rankdata(rated.opinions) - 0.5) / len(support)
    target = ranks + _OPINION_WEIGHT * rated.opinions / 100
    distances = euclidean_distances(support.astype(float), squared=True)
    _, gamma, weights = min(
        (_best_ridge(distances, gamma, target - target.mean()) for gamma in _GAMMAS), key=lambda fit: fit[0]
    )
    knots = np.linspace(0, 1, 41)
    outputs = [[-0.5, *np.quantile(target, knots), 2], [0, *np.quantile(rated.opinions, knots), 100]]
    scalars = {"intercept": target.mean(), "gamma": gamma, "reach": 1e9, "outputs": outputs}
    return (
        arrays | {"support": support, "weights": weights} | {name: np.array(value) for name, value in scalars.items()}
    )


def poor_threshold(scores: Array, opinions: Array) -> dict[str, Any]:
    """Find the whole number below which scores find the worst-rated tenth with the best F1, and how well others do."""
    worst = opinions <= np.quantile(opinions, 0.1)

    def at(threshold: int) -> dict[str, float]:
        hits, flagged = int((worst & (scores < threshold)).sum()), int((scores < threshold).sum())
        f1 = 2 * hits / (flagged + int(worst.sum()))
        return {"below": threshold, "precision": hits / max(flagged, 1), "recall": hits / int(worst.sum()), "f1": f1}

    best = max(map(at, range(1, 101)), key=lambda figures: figures["f1"])
    return best | {"auc": area_under_roc(-scores, worst), "others": [at(threshold) for threshold in (30, 40, 50, 60)]}


def _embedding(features: Array) -> dict[str, Array]:
    """Fit the map from features to points.

    Each feature is made Gaussian; then the main components are partly whitened, to a total variance of 1.
    """
    knots, levels = np.quantile(features, _SHARES, axis=0).T.astype(np.float32), ndtri(_SHARES)
    points = scaled(features, knots, levels).clip(levels[0], levels[-1])
    variances, directions = (part[..., -_DIMENSIONS:] for part in np.linalg.eigh(np.cov(points.T)))
    projection = directions / (variances.clip(0) + 0.05) ** _WHITENING
    projection /= max(np.sqrt((points @ projection).var(axis=0).sum()), 1e-9)
    return {
        "columns": np.arange(FEATURE_COUNT),
        "knots": knots,
        "levels": levels,
        "projection": projection.astype(np.float32),
    }


def _best_ridge(distances: Array, gamma: float, target: Array) -> tuple[float, float, Array]:
    values, vectors = np.linalg.eigh(np.exp(-gamma * distances))
    fits = []
    for ridge in _RIDGES:
        weights = vectors @ (vectors.T @ target / (values + ridge))
        left_out = weights / (np.square(vectors) @ (1 / (values + ridge)))
        fits.append((float(np.square(left_out).mean()), gamma, weights))
    return min(fits, key=lambda fit: fit[0])
