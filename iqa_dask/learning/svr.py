"""NFERM's regressor: features scaled to -1..1, and an ε-SVR."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from sklearn.svm import SVR

from iqa_dask.arrays import Array
from iqa_dask.learning.rated import Rated, predict_held_out
from iqa_dask.models.regressor import placed
from iqa_dask.stats.resampling import folds

_GRID, _SEARCH_FOLDS = tuple(product((16, 160, 1600, 16000), (0.0125, 0.05, 0.2, 0.8))), 3
_FAMILIAR = 99  # percentile of the distances between training images of different references


@dataclass(frozen=True)
class Svr:
    """A support vector regressor. `search` chooses `cost` and `gamma` by cross-validation on the rows given."""

    columns: tuple[int, ...]
    cost: float
    gamma: float
    epsilon: float
    search: bool = False

    def __call__(self, rated: Rated) -> dict[str, Array]:
        if self.search:
            return self.searched(rated)(rated)
        chosen = rated.features[:, self.columns]
        arrays = {"columns": np.array(self.columns), "levels": np.array([-1.0, 1.0])}
        arrays["knots"] = np.stack([chosen.min(axis=0), chosen.max(axis=0)], axis=1)
        points, unit = placed(arrays, rated.features), _unit(rated.opinions)
        svr = SVR(C=self.cost, gamma=self.gamma, epsilon=self.epsilon, cache_size=500).fit(
            points, rated.opinions / unit
        )
        weights = np.zeros(len(points))
        weights[svr.support_] = svr.dual_coef_[0] * unit
        scalars = {"intercept": svr.intercept_[0] * unit, "gamma": self.gamma, "reach": _reach(points, rated.groups)}
        return (
            arrays
            | {"support": points, "weights": weights}
            | {name: np.array(value) for name, value in scalars.items()}
        )

    def searched(self, rated: Rated) -> "Svr":
        fold = folds(rated.groups, _SEARCH_FOLDS, 0)

        def error(candidate: Svr) -> float:
            outcomes = (predict_held_out(candidate, rated, fold == number) for number in np.unique(fold))
            return float(sum(np.square(predicted - rated.opinions[test]).sum() for test, predicted in outcomes))

        return min((replace(self, cost=cost, gamma=gamma, search=False) for cost, gamma in _GRID), key=error)


def _unit(opinions: Array) -> float:
    """Choose the unit of opinions.

    The authors' cost and ε suit a span of about 100, so other scales are stretched to that.
    """
    span = float(np.ptp(opinions))
    return 1.0 if 50 <= span <= 200 or not span else span / 100


def _reach(points: Array, groups: Array) -> float:
    sample = slice(None, None, len(points) // 2000 + 1)
    distances, neighbours = KDTree(points).query(points[sample], k=list(range(1, min(len(points), 128) + 1)))
    strangers = np.where(groups[neighbours] != groups[sample, None], distances, distances[:, -1:])
    return float(np.percentile(strangers.min(axis=1), _FAMILIAR))
