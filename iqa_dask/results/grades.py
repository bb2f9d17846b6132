"""One figure for each row, by which reports rank images and audits call them poor."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.table import metrics_of
from iqa_dask.tables import Column, numbers, where

POOR_COPY = 50.0  # on the opinion scale
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Grades:
    """`values` run from 0 to 100 where there is a `threshold`, and are the metric's own scores otherwise."""

    label: str
    metric: str
    identity: str  # grades compare only with those of the same identity
    values: Array
    higher_is_better: bool = True
    threshold: float | None = None

    @property
    def poor(self) -> Array:
        return self.values < (-np.inf if self.threshold is None else self.threshold)

    def worst(self, count: int) -> Array:
        known = np.flatnonzero(~np.isnan(self.values))
        return known[np.argsort(self.values[known] * (1 if self.higher_is_better else -1), kind="stable")[:count]]


def grade(table: pa.Table, calibration: Calibration, poor_below: float | None = None) -> Grades:
    """A copy gets the lowest opinion that any of its metrics predicts, since each has its blind spots."""
    metrics = metrics_of(table)
    if opinions := predicted_opinions(table, calibration):
        identity = " ".join([calibration.model.digest, *(metrics[name]["key"] for name in opinions)])
        lowest = np.fmin.reduce(list(opinions.values()))
        threshold = POOR_COPY if poor_below is None else poor_below
        return Grades("predicted opinion", next(iter(opinions)), identity, lowest, True, threshold)
    name = next((name for name, about in metrics.items() if "poor_below" in about), next(iter(metrics)))
    about = metrics[name]
    limit = about.get("poor_below") if poor_below is None or "poor_below" not in about else poor_below
    return Grades(f"{name} score", name, about["key"], numbers(table[name]), about["direction"] == "higher", limit)


def check_scale(metrics: Sequence[Metric], calibration: Calibration, wanted_by: str | None) -> None:
    """Before work begins. `wanted_by` is the flag that needs images to be called poor, if there is one."""
    covered = [metric.info.name for metric in metrics if calibration.covers(metric.info.name, metric.key)]
    comparing = [metric for metric in metrics if metric.info.needs_reference]
    judges = covered or (not comparing and any(metric.poor_below is not None for metric in metrics))
    lost = [
        metric.info.name
        for metric in metrics
        if metric.info.name in calibration.model.arrays and metric.info.name not in covered
    ]
    if lost:
        cause = f"the opinion scale does not cover {' or '.join(lost)} with this option or model"
    else:
        cause = f"{' and '.join(metric.info.name for metric in comparing or metrics)} has no opinion scale"
    cure = "add a metric that has one, limit the score itself, or give a --calibration saved by evaluate"
    if wanted_by and not judges:
        raise UsageError(f"{wanted_by} cannot be judged, since {cause}; {cure}.")
    if lost:
        outcome = (
            f"{' and '.join(covered)} alone decides which copies are poor"
            if covered
            else "no copy is called poor by it"
        )
        log.warning(f"Since {cause}, {outcome}.")


def predicted_opinions(table: pa.Table, calibration: Calibration) -> dict[str, Array]:
    return {
        name: calibration.opinions(name, numbers(table[name]))
        for name, about in metrics_of(table).items()
        if calibration.covers(name, about["key"])
    }


def causes(table: pa.Table) -> Column:
    return table["photo_causes"] if "photo_causes" in table.column_names else where(np.ones(len(table), bool), "")
