"""One figure for each row, by which reports rank images and audits call them poor."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.metrics.registry import METRICS
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.state import State
from iqa_dask.results.summary import distribution
from iqa_dask.results.table import shown_output
from iqa_dask.storage.database import Table
from iqa_dask.tables import numbers

POOR_COPY = 50.0  # on the opinion scale
log = logging.getLogger(__name__)


class Grades:
    """A copy gets the lowest opinion that any of its metrics predicts, since each has its blind spots.

    Grades run from 0 to 100 where there is a `threshold`, and are the metric's own scores otherwise.
    """

    def __init__(self, state: State, calibration: Calibration, poor_below: float | None = None) -> None:
        self._state, self._database = state, state.database
        metrics = {metric.name: metric.attributes for metric in state.plan.metrics}
        places = {name: place for place, name in enumerate(metrics)}
        self.threshold: float | None
        if covered := covered_by(calibration, metrics):
            self.label, self.metric, self.higher_is_better = "predicted opinion", covered[0], True
            self.threshold = POOR_COPY if poor_below is None else poor_below
            # Grades compare only with those of the same identity.
            self.identity = " ".join([calibration.model.digest, *(metrics[name]["key"] for name in covered)])
            values = self._lowest_opinions(calibration, {name: f"score_{places[name]}" for name in covered})
            graded = f"{state.table} POSITIONAL JOIN {values}"
        else:
            name = next((name for name, about in metrics.items() if "poor_below" in about), next(iter(metrics)))
            about = metrics[name]
            self.label, self.metric, self.higher_is_better = f"{name} score", name, about["direction"] == "higher"
            self.threshold = about.get("poor_below") if poor_below is None or "poor_below" not in about else poor_below
            self.identity = about["key"]
            graded = f"(SELECT *, nullif(score_{places[name]}, 'NaN') AS grade FROM {state.table})"
        limit = "NULL" if self.threshold is None else repr(float(self.threshold))
        self.rows = (
            f"(SELECT *, coalesce(grade < {limit}::DOUBLE, false) AS poor, {_causes(state)} AS causes FROM {graded})"
        )
        """SQL for the state's table with `grade`, which may be null, `poor` and `causes`."""

    def count(self, condition: str) -> int:
        return int(self._database.value(f"SELECT count(*) FROM {self.rows} WHERE {condition}"))

    def worst(self, count: int) -> list[dict[str, Any]]:
        order = "grade" if self.higher_is_better else "grade DESC"
        return self._database.rows(
            f"FROM {self.rows} WHERE grade IS NOT NULL ORDER BY {order}, row LIMIT $count", count=count
        )

    @cached_property
    def distribution(self) -> dict[str, float]:
        return distribution(self._database, self.rows, "grade")

    def _lowest_opinions(self, calibration: Calibration, columns: Mapping[str, str]) -> Table:
        def lowest(scores: pa.Table) -> pa.Table:
            opinions = [calibration.opinions(name, numbers(scores[column])) for name, column in columns.items()]
            return pa.table({"grade": pa.array(np.fmin.reduce(opinions), from_pandas=True)})

        slices = self._state.table.slices(list(columns.values()))
        return self._database.load("grades", pa.schema({"grade": pa.float64()}), map(lowest, slices))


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


def covered_by(calibration: Calibration, metrics: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Of metrics with their attributes, those that have a predicted opinion."""
    return [name for name, about in metrics.items() if calibration.covers(name, about["key"])]


def _causes(state: State) -> str:
    for place, metric in enumerate(state.plan.metrics):
        if metric.name in METRICS and METRICS[metric.name].about.note_is_cause:
            return next(shown_output(place, output) for output in metric.outputs if output.kind == "text")
    return "''"
