"""How well scores agree with opinions."""

import numpy as np
from scipy.stats import kendalltau, rankdata

from iqa_dask.arrays import Array


def pearson(a: Array, b: Array) -> float:
    """Compute Pearson's correlation, which is NaN where either side is constant."""
    if len(a) < 2 or not np.ptp(a) or not np.ptp(b):
        return np.nan
    a, b = a - a.mean(), b - b.mean()
    return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1))


def spearman(a: Array, b: Array) -> float:
    return pearson(*rankdata([a, b], axis=1))


def kendall(a: Array, b: Array) -> float:
    return float(kendalltau(a, b).statistic) if len(a) > 1 and np.ptp(a) and np.ptp(b) else np.nan


def accuracy(predicted: Array, opinions: Array) -> dict[str, float]:
    errors = predicted - opinions
    return {
        "plcc": pearson(predicted, opinions),
        "rmse": float(np.sqrt(np.square(errors).mean())),
        "mae": float(np.abs(errors).mean()),
    }


def outlier_ratio(predicted: Array, opinions: Array, spreads: Array) -> float:
    """Compute the share of predictions more than two standard deviations of the opinions away from their mean."""
    known = np.isfinite(spreads)
    return float((np.abs(predicted - opinions)[known] > 2 * spreads[known]).mean()) if known.any() else np.nan


def area_under_roc(scores: Array, positive: Array) -> float:
    """Compute the chance that a positive has a higher score than a negative."""
    positives, negatives = int(positive.sum()), int((~positive).sum())
    wins = rankdata(scores)[positive].sum() - positives * (positives + 1) / 2
    return float(wins / (positives * negatives)) if positives and negatives else np.nan
