"""Whether one metric beats another. A verdict is 1 if the first is better at 95%, -1 if worse, and else 0."""

from typing import Any

import numpy as np
from scipy import stats

from iqa_dask.arrays import Array

LEVEL = 0.05
_EXACT = 1e-6  # of the opinions' variance: the optimiser leaves this much in a fit that has no error
_DECIMALS = 12


def f_test(first: Array, second: Array, opinions: Array) -> dict[str, Any]:
    """Run a one-sided F-test on the variances of two metrics' residuals for the same images. Exact fits tie."""
    least = _EXACT * float(opinions.var())
    variances = max(float(first.var()), least), max(float(second.var()), least)
    ratio = variances[1] / variances[0] if variances[0] else np.inf if variances[1] else 1.0
    return {"f": ratio, **_verdict(float(stats.f.sf(ratio, len(first) - 1, len(first) - 1)))}


def t_test(first: Array, second: Array) -> dict[str, Any]:
    """Run Welch's one-sided t-test on two metrics' correlations over the same splits."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both].round(_DECIMALS), second[both].round(_DECIMALS)
    if len(first) < 2:
        return {"t": np.nan, "p": np.nan, "verdict": 0}
    if not (np.ptp(first) or np.ptp(second)):
        return {"t": np.nan, "p": np.nan, "verdict": int(np.sign(first[0] - second[0]))}
    summaries = (figure for values in (first, second) for figure in (values.mean(), values.std(ddof=1), len(values)))
    result = stats.ttest_ind_from_stats(*summaries, equal_var=False, alternative="greater")
    return {"t": float(result.statistic), **_verdict(float(result.pvalue))}


def _verdict(p: float) -> dict[str, Any]:
    return {"p": p, "verdict": int(p < LEVEL) - int(p > 1 - LEVEL)}
