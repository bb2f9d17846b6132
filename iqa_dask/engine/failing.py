"""Stopping a job whose metric fails on every image, as a user's can."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from iqa_dask.errors import UnfinishedError
from iqa_dask.metrics.base import Metric
from iqa_dask.results.records import journal_column
from iqa_dask.storage.database import Table
from iqa_dask.tables import mask, numbers
from iqa_dask.text import counted

_ENOUGH = 25  # images


class FailureWatch:
    """A metric that has ever given a score in these results is trusted."""

    def __init__(self, metrics: Sequence[Metric], records: Table) -> None:
        self._unproven = [metric for metric in metrics if metric.info.may_fail and not _has_scored(metric, records)]
        self._failures, self._reasons = Counter[Metric](), dict[Metric, str]()

    def see(self, records: pa.Table) -> None:
        for metric in list(self._unproven):
            score, text = map(journal_column, metric.outputs[:2])
            if score not in records.column_names:
                continue
            if not np.isnan(numbers(records[score])).all():
                self._unproven.remove(metric)
            elif reasons := records[text].filter(mask(records[score].is_valid())).to_pylist():
                self._failures[metric] += len(reasons)
                self._reasons.setdefault(metric, reasons[0])
        self.check(_ENOUGH)

    def check(self, least: int = 1) -> None:
        for metric in self._unproven:
            if self._failures[metric] >= least:
                tried = counted(self._failures[metric], "image")
                raise UnfinishedError(f"{metric.info.name} has no score for any of {tried}. {self._reasons[metric]}")


def _has_scored(metric: Metric, records: Table) -> bool:
    title = journal_column(metric.outputs[0])
    if title not in records.schema.names:
        return False
    return bool(records.database.value(f"SELECT count(*) FROM {records} WHERE NOT isnan({records.column(title)})"))
