"""The one rule by which a row is graded and called poor. A plan stores it, so that every reader agrees with the job."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Metric, is_score
from iqa_dask.models.calibration import KIND, Calibration
from iqa_dask.models.file import shipped
from iqa_dask.tables import TEXT, among, numbers, where

POOR_COPY = 50.0  # on the opinion scale
GRADES = pa.schema({"grade": pa.float64(), "poor": pa.bool_(), "other_kind": TEXT})
Attributes = Mapping[str, Mapping[str, Any]]
"""Of each metric, by name."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GradingRule:
    """Grades are the scores of `metric`, or with `curves` the lowest opinion that any of those metrics predicts."""

    label: str
    metric: str
    identity: str  # grades compare only with those of the same identity
    higher_is_better: bool = True
    threshold: float | None = None  # without one, no grade is poor
    curves: dict[str, list[list[float]]] = field(default_factory=dict)
    judges: dict[str, str] = field(default_factory=dict)  # a column, and the kind of image that gets a grade
    min_pixels: int = 0

    @classmethod
    def of(
        cls, metrics: Attributes, calibration: Calibration, poor_below: float | None = None, min_pixels: int = 0
    ) -> "GradingRule":
        """Choose the rule for these metrics: one that decides alone, else the opinion scale, else the first with a
        threshold.
        """
        metrics = {name: about for name, about in metrics.items() if is_score(about)}
        if not metrics:
            return cls("no score", "", "", min_pixels=min_pixels)
        deciding = [name for name, about in metrics.items() if about.get("decides_alone")]
        if not deciding and (covered := covered_by(calibration, metrics)):
            return cls(
                "predicted opinion",
                covered[0],
                " ".join([calibration.model.digest, *(metrics[name]["key"] for name in covered)]),
                threshold=POOR_COPY if poor_below is None else poor_below,
                curves={name: calibration.model.arrays[name].tolist() for name in covered},
                min_pixels=min_pixels,
            )
        with_scale = [name for name, about in metrics.items() if "poor_below" in about]
        name = (deciding or with_scale or list(metrics))[0]
        about = metrics[name]
        return cls(
            f"{name} score",
            name,
            about["key"],
            about["direction"] == "higher",
            threshold=poor_below if with_scale and poor_below is not None else about.get("poor_below"),
            judges=about.get("judges", {}),
            min_pixels=min_pixels,
        )

    @property
    def columns(self) -> list[str]:
        """Name the columns of the results that `grade` reads."""
        scores = list(self.curves) or [self.metric]
        return [*filter(None, scores), *self.judges, "width", "height"]

    @property
    def attributes(self) -> dict[str, Any]:
        """Return what results say of their column `poor`."""
        return {"judged_by": self.label, "poor_below": self.threshold, "min_pixels": self.min_pixels}

    def grade(self, rows: pa.Table) -> pa.Table:
        """Grade some rows. An image of a kind that is not judged has that as its `other_kind`, and no grade."""
        if self.curves:
            grades = np.fmin.reduce([self.opinions(name, numbers(rows[name])) for name in self.curves])
        elif self.metric:
            grades = numbers(rows[self.metric])
        else:
            grades = np.full(len(rows), np.nan)
        other_kinds = pa.nulls(len(rows), TEXT)
        for column, kind in self.judges.items():
            is_other = ~np.isnan(grades) & ~among(rows[column], kind)
            other_kinds = where(is_other, rows[column].cast(TEXT))
            grades = np.where(is_other, np.nan, grades)
        pixels = numbers(rows["width"], 0).astype(np.int64) * numbers(rows["height"], 0)
        is_poor = (pixels > 0) & (pixels < self.min_pixels)
        if self.threshold is not None:
            is_poor |= grades < self.threshold
        return pa.table([pa.array(grades, pa.float64(), from_pandas=True), is_poor, other_kinds], schema=GRADES)

    def opinions(self, name: str, scores: Any) -> Any:
        points, opinions = self.curves[name]
        return np.interp(scores, points, opinions)


def default_rule(metrics: Attributes) -> GradingRule:
    """Choose the rule for results of version 1, which did not store theirs."""
    return GradingRule.of(metrics, Calibration(shipped(KIND)))


def covered_by(calibration: Calibration, metrics: Attributes) -> list[str]:
    """Name the metrics that have a predicted opinion."""
    return [name for name, about in metrics.items() if calibration.covers(name, about["key"])]


def check_scale(metrics: Sequence[Metric], calibration: Calibration, wanted_by: str | None) -> None:
    """Refuse a flag, `wanted_by`, that needs images to be called poor where nothing can, and warn of metrics that drop
    out.
    """
    if any(metric.info.decides_alone for metric in metrics):
        return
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
    if lost and covered:
        log.warning(f"Since {cause}, {' and '.join(covered)} alone decides which copies are poor.")
    elif lost:
        log.warning(f"Since {cause}, no copy is called poor by it.")
