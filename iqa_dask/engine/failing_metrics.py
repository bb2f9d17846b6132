"""Stopping a job whose metric fails on every image, as a user's can."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.database.connection import Table
from iqa_dask.errors import UnfinishedError
from iqa_dask.metrics.base import Metric
from iqa_dask.results.records import journal_title
from iqa_dask.tables import ArrowColumn, mask, numbers
from iqa_dask.text import counted

_FAILURES_TO_STOP = 25


class FailingMetrics:
    """Counts the failures of the metrics that have never given a value in these results."""

    def __init__(self, metrics: Sequence[Metric], records: Table) -> None:
        self._unproven = [metric for metric in metrics if metric.info.may_fail and not _has_succeeded(metric, records)]
        self._failures: Counter[Metric] = Counter()
        self._first_reasons: dict[Metric, str] = {}

    def observe(self, records: pa.Table) -> None:
        """Count the failures in a batch, and raise once a metric has had many and no success."""
        for metric in list(self._unproven):
            value, text = map(journal_title, metric.outputs[:2])
            if value not in records.column_names:
                continue
            if _has_a_value(metric, records[value]):
                self._unproven.remove(metric)
            elif reasons := records[text].filter(mask(records[value].is_valid())).to_pylist():
                self._failures[metric] += len(reasons)
                self._first_reasons.setdefault(metric, reasons[0])
        self.check(_FAILURES_TO_STOP)

    def check(self, min_failures: int = 1) -> None:
        """Raise if a metric has failed that often, and never succeeded."""
        for metric in self._unproven:
            if self._failures[metric] >= min_failures:
                tried = counted(self._failures[metric], "image")
                reason = self._first_reasons[metric]
                raise UnfinishedError(f"{metric.info.name} has no score for any of {tried}. {reason}")


def _has_a_value(metric: Metric, values: ArrowColumn) -> bool:
    if metric.info.size:
        return bool(len(pc.list_flatten(values)))
    return not np.isnan(numbers(values)).all()


def _has_succeeded(metric: Metric, records: Table) -> bool:
    title = journal_title(metric.outputs[0])
    if title not in records.schema.names:
        return False
    value = records.column(title)
    is_defined = f"len({value}) > 0" if metric.info.size else f"NOT isnan({value})"
    return bool(records.database.fetch_value(f"SELECT count(*) FROM {records} WHERE {is_defined}"))
