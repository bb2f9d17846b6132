"""What the journal knows about each row of a plan. Resuming, adding a metric and auditing all rest on this."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.results.journal import newest_first
from iqa_dask.results.plan import Plan, Stored
from iqa_dask.results.records import column_type, score_column
from iqa_dask.tables import TEXT, Column, mask, numbers, positions, valid, where


class State:
    """Each column comes from the newest record that has it, still holds, and saw the newest bytes."""

    def __init__(self, plan: Plan, records: pa.Table) -> None:
        self.plan, self._records = plan, records
        keys = plan.rows["key"]
        self.first_alike = numbers(positions(keys, keys))  # a manifest may name a pair twice
        self._row = numbers(positions(records["key"], keys), -1)
        order = newest_first(records)
        self._order = order[(self._holding() & (self._row >= 0))[order]]
        self._order = self._order[~self._outdated_by("sha256")]
        self._for_pairs = self._order[~self._outdated_by("reference_sha256")]

    def column(self, name: str, told_by: str = "", of_pair: bool = False) -> Column:
        """`told_by` names the column whose presence picks the record."""
        if not {name, told_by or name} <= set(self._records.column_names):
            return pa.chunked_array([pa.nulls(len(self.plan.rows), column_type(name))])
        return self._records[name].take(self._newest(told_by or name, self._for_pairs if of_pair else self._order))

    def score(self, metric: Stored) -> Column:
        """Null where there is none, and NaN where the metric is undefined."""
        scores = self.column(score_column(metric.key), of_pair=metric.needs_reference)
        refused = valid(self.plan.rows["status"]) | (metric.needs_reference & valid(self.plan.rows["pair_status"]))
        return pc.if_else(refused, None, scores) if refused.any() else scores

    def stored_features(self, metric: Stored) -> pa.Table:
        """With the fields that a score made from them inherits."""
        inherited = {
            name: self.column(name, metric.features_column) for name in ("key", "depends", "checked", "sha256")
        }
        return pa.table(inherited | {"features": self.column(metric.features_column)})

    def verdict(self, of_pair: bool) -> tuple[Column, Column]:
        """The status and reason of the image, or of its pairing, where it failed."""
        status, reason = ("pair_status", "pair_reason") if of_pair else ("status", "reason")
        found = pc.coalesce(self.plan.rows[status], self.column(status, of_pair=of_pair))
        listed = where(valid(self.plan.rows[status]), self.plan.rows[reason])
        reasons = pc.coalesce(listed, self.column(reason, status, of_pair))
        return pc.if_else(pc.equal(found, "ok"), pa.scalar(None, TEXT), found), reasons

    @cached_property
    def needs(self) -> Array:
        """For each row, a bit for each metric that is still to be made."""
        failed, pair_failed = (valid(self.verdict(of_pair)[0]) for of_pair in (False, True))
        bits = np.zeros(len(self.plan.rows), np.int32)
        for bit, metric in enumerate(self.plan.metrics):
            bits[~(valid(self.score(metric)) | failed | (metric.needs_reference & pair_failed))] |= 1 << bit
        return bits

    def _holding(self) -> Array:
        depends = self._records["depends"]
        holding = [text for text in pc.unique(depends).to_pylist() if set(text.split()) <= set(self.plan.conditions)]
        current: Array = numbers(self._records["run"]) == self.plan.run
        return mask(pc.is_in(depends, pa.array(holding, TEXT))) | current

    def _newest(self, name: str, order: Array) -> pa.Array:
        telling = order[valid(self._records[name])[order]]
        newest = np.full(len(self.plan.rows), -1)
        newest[self._row[telling[::-1]]] = telling[::-1]
        return pa.array(newest[self.first_alike], mask=newest[self.first_alike] < 0)

    def _outdated_by(self, digest: str) -> Array:
        """Which records saw other bytes than the newest did, under the same fingerprint."""
        digests = self._records[digest]
        newest = self._newest(digest, self._order).take(self._row[self._order])
        rivals = np.flatnonzero(numbers(newest, -1) != self._order)
        outdated = np.zeros(len(self._order), bool)
        outdated[rivals] = mask(pc.not_equal(digests.take(self._order[rivals]), digests.take(newest.take(rivals))))
        return outdated
