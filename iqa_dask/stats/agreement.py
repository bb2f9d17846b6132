"""Every figure that the papers report, for the metrics of one rated database."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import permutations
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.stats.correlation import accuracy, kendall, outlier_ratio, pearson, spearman
from iqa_dask.stats.logistic import Logistic, fit_logistic
from iqa_dask.stats.resampling import bootstrap_samples, held_out
from iqa_dask.stats.significance import f_test, t_test

FIGURES = ("srcc", "krcc", "plcc", "rmse", "mae", "outlier_ratio")
_FEWEST_TO_RANK, _MIN_GROUPS = 3, 5
_RESAMPLED_ROWS = 20_000_000  # in all, for one metric; a huge table gets fewer rounds


@dataclass(frozen=True)
class Ratings:
    """`agreeing` is 1 for a metric that should rise with the opinions, -1 for one that should fall, 0 if unknown."""

    name: str
    scores: Mapping[str, Array]
    agreeing: Mapping[str, int]
    opinions: Array
    spreads: Array
    groups: Array
    distortions: Array | None

    def usable(self, metric: str) -> Array:
        return np.asarray(np.isfinite(self.scores[metric]) & np.isfinite(self.opinions))


@dataclass(frozen=True)
class Protocol:
    logistic: int
    bootstrap: int
    splits: int
    seed: int

    def __post_init__(self) -> None:
        if self.logistic not in (4, 5):
            raise UsageError(f"--logistic takes 4 or 5 parameters, not {self.logistic}.")
        for name in ("bootstrap", "splits", "seed"):
            if not 0 <= getattr(self, name) < 2**32:
                raise UsageError(f"--{name} must be 0 or more, not {getattr(self, name)}.")


def assess(ratings: Ratings, protocol: Protocol) -> dict[str, Any]:
    metrics = {name: _assess_metric(ratings, name, protocol) for name in ratings.scores}
    fitted = {name: Logistic(**found["fit"]) for name, found in metrics.items() if found["fit"]}
    return {
        "metrics": metrics,
        "f_test": _f_tests(ratings, fitted),
        "t_test": _t_tests(ratings, list(fitted), protocol),
    }


def averages(databases: Mapping[str, Any], weighted: bool) -> dict[str, Any]:
    """Average over the databases that have each figure.

    RMSE and MAE are on each one's own scale, so they have no mean.
    """
    result = {}
    for name in dict.fromkeys(name for database in databases.values() for name in database["metrics"]):
        found = [database["metrics"][name] for database in databases.values() if name in database["metrics"]]
        result[name] = dict.fromkeys(FIGURES, np.nan) | {
            key: sum(one[key] for one in found) for key in ("n", "left_out")
        }
        for figure in ("srcc", "krcc", "plcc", "outlier_ratio"):
            if known := [one for one in found if np.isfinite(one[figure])]:
                weights = [one["n"] if weighted else 1 for one in known]
                result[name][figure] = float(np.average([one[figure] for one in known], weights=weights))
        result[name]["databases"] = len(found)
    return result


def _assess_metric(ratings: Ratings, name: str, protocol: Protocol) -> dict[str, Any]:
    usable = ratings.usable(name)
    scores, opinions = ratings.scores[name][usable], ratings.opinions[usable]
    sign = ratings.agreeing[name] or (-1 if spearman(scores, opinions) < 0 else 1)
    found, curve = _figures(ratings, name, np.ones(len(usable), bool), sign, protocol.logistic)
    found["fit"] = asdict(curve) if curve else None
    if curve:
        for parameters in (4, 5):
            other = curve if parameters == protocol.logistic else fit_logistic(scores, opinions, parameters)
            found[f"logistic{parameters}"] = _signed(accuracy(other(scores), opinions), found["srcc"])
        found["intervals"] = _intervals(sign * scores, curve(scores), opinions, ratings.groups[usable], protocol)
    if ratings.distortions is not None:
        found["by_distortion"] = {
            kind: _figures(ratings, name, ratings.distortions == kind, ratings.agreeing[name], protocol.logistic)[0]
            for kind in sorted(set(ratings.distortions) - {""})
        }
    return found


def _figures(
    ratings: Ratings, name: str, rows: Array, sign: int, parameters: int
) -> tuple[dict[str, Any], Logistic | None]:
    chosen = rows & ratings.usable(name)
    scores, opinions = ratings.scores[name][chosen], ratings.opinions[chosen]
    found: dict[str, Any] = {"n": len(scores), "left_out": int(rows.sum()) - len(scores)} | dict.fromkeys(
        FIGURES, np.nan
    )
    if len(scores) < _FEWEST_TO_RANK:
        return found | {"note": f"A correlation needs {_FEWEST_TO_RANK} rows with a finite score and an opinion."}, None
    if not np.ptp(scores) or not np.ptp(opinions):
        return found | {
            "note": f"Every {'opinion' if np.ptp(scores) else 'score'} is the same, so nothing correlates."
        }, None
    sign = sign or (-1 if spearman(scores, opinions) < 0 else 1)
    found |= {"srcc": sign * spearman(scores, opinions), "krcc": sign * kendall(scores, opinions)}
    if len(scores) <= 5:
        return found | {"note": "The logistic fit needs more than 5 rows."}, None
    curve = fit_logistic(scores, opinions, parameters)
    found |= _signed(accuracy(curve(scores), opinions), found["srcc"])
    return found | {"outlier_ratio": outlier_ratio(curve(scores), opinions, ratings.spreads[chosen])}, curve


def _signed(figures: dict[str, float], srcc: float) -> dict[str, float]:
    """Give Pearson the sign of Spearman, since the fit would turn a metric that disagrees with people the right way
    round.
    """
    return figures | {"plcc": -figures["plcc"] if srcc < 0 else figures["plcc"]}


def _intervals(
    scores: Array, predicted: Array, opinions: Array, groups: Array, protocol: Protocol
) -> dict[str, list[float]]:
    """Bootstrap 95% percentile intervals. The curve is the one fitted to all rows."""
    if not protocol.bootstrap or len(np.unique(groups)) < _MIN_GROUPS:
        return {}
    direction = -1 if spearman(scores, opinions) < 0 else 1
    drawn = [
        (
            spearman(scores[rows], opinions[rows]),
            direction * pearson(predicted[rows], opinions[rows]),
            np.sqrt(np.square(predicted[rows] - opinions[rows]).mean()),
        )
        for rows in bootstrap_samples(groups, _rounds(protocol.bootstrap, len(scores)), protocol.seed)
    ]
    return dict(zip(("srcc", "plcc", "rmse"), np.nanpercentile(drawn, [2.5, 97.5], axis=0).T.tolist(), strict=True))


def _f_tests(ratings: Ratings, fitted: Mapping[str, Logistic]) -> dict[str, dict[str, Any]]:
    tests: dict[str, dict[str, Any]] = {}
    for first, second in permutations(fitted, 2):
        if (both := ratings.usable(first) & ratings.usable(second)).sum() > _FEWEST_TO_RANK:
            opinions = ratings.opinions[both]
            errors = [fitted[name](ratings.scores[name][both]) - opinions for name in (first, second)]
            tests.setdefault(first, {})[second] = f_test(errors[0], errors[1], opinions)
    return tests


def _t_tests(ratings: Ratings, names: list[str], protocol: Protocol) -> dict[str, dict[str, Any]]:
    if len(names) < 2 or not protocol.splits or len(np.unique(ratings.groups)) < _MIN_GROUPS:
        return {}
    correlations: dict[str, list[float]] = {name: [] for name in names}
    for split in range(_rounds(protocol.splits, len(ratings.groups))):
        test = held_out(ratings.groups, protocol.seed, split)
        for name in names:
            rows = test & ratings.usable(name)
            found = spearman(ratings.scores[name][rows], ratings.opinions[rows])
            correlations[name].append(found * ratings.agreeing[name] if ratings.agreeing[name] else abs(found))
    tests: dict[str, dict[str, Any]] = {}
    for first, second in permutations(names, 2):
        tests.setdefault(first, {})[second] = t_test(np.array(correlations[first]), np.array(correlations[second]))
    return tests


def _rounds(wanted: int, rows: int) -> int:
    return min(wanted, max(_RESAMPLED_ROWS // rows, 50))
