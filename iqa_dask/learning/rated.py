"""Rows of features with opinions, and what a regressor fitted to some of them says of the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.models.file import Model
from iqa_dask.models.regressor import predict
from iqa_dask.stats.correlation import accuracy, kendall, spearman
from iqa_dask.stats.logistic import fit_logistic

FOLDS = 5


@dataclass(frozen=True)
class Rated:
    """Rows of one group, which is a reference, never fall on both sides of a split."""

    features: Array
    opinions: Array
    groups: Array
    distortions: Array

    def __getitem__(self, rows: Array) -> "Rated":
        return Rated(self.features[rows], self.opinions[rows], self.groups[rows], self.distortions[rows])


Fit = Callable[[Rated], dict[str, Array]]
"""Makes every choice from the rows that it is given, and returns a regressor's arrays."""


def predict_held_out(fit: Fit, rated: Rated, test: Array) -> tuple[Array, Array]:
    """Fit to the rows outside `test`, and return `test` and the predictions for it."""
    model = Model("", fit(rated[~test]))
    return test, np.array([predict(model, row).value for row in rated.features[test]])


def figures(predicted: Array, opinions: Array) -> dict[str, float]:
    """Compute the figures as the papers report them: Pearson, RMSE and MAE after the five-parameter logistic fit."""
    fits = len(predicted) > 5 and np.ptp(predicted) and np.ptp(opinions)
    mapped = fit_logistic(predicted, opinions)(predicted) if fits else predicted
    return {"srcc": spearman(predicted, opinions), "krcc": kendall(predicted, opinions), **accuracy(mapped, opinions)}


def assess_split(fit: Fit, rated: Rated, test: Array) -> dict[str, dict[str, float]]:
    """Compute the figures for all test rows, under '', and for each distortion among them."""
    predicted, held = predict_held_out(fit, rated, test)[1], rated[test]
    subsets = {kind: held.distortions == kind for kind in set(held.distortions)} | {"": np.ones(len(predicted), bool)}
    return {kind: figures(predicted[rows], held.opinions[rows]) for kind, rows in subsets.items() if rows.sum() > 2}


def medians(splits: list[dict[str, dict[str, float]]]) -> dict[str, Any]:
    def of(kind: str) -> dict[str, float]:
        found = [split[kind] for split in splits if kind in split]
        known = {name: [one[name] for one in found if np.isfinite(one[name])] for name in (found[0] if found else ())}
        return {name: float(np.median(values)) if values else np.nan for name, values in known.items()}

    kinds = sorted({kind for split in splits for kind in split} - {""})
    return {"count": len(splits), **of(""), "by_distortion": {kind: of(kind) for kind in kinds}}
