"""Which rows go into a data set, and why each of the others does not."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.database.connection import SlicedTable, Table
from iqa_dask.errors import UsageError
from iqa_dask.results.table import score_attributes
from iqa_dask.results.where.filter import Filter
from iqa_dask.tables import TEXT, among, mask, numbers

UNSCORED = "damaged, or without a score"

_OF_ROWS = ("poor", "damaged")  # the findings that need no audit
_OF_THE_PICTURE = ["overlap", "outdone"]  # which hold for a keeper's copies too, so that none may take its place
_VERDICTS = pa.schema({"image": TEXT, "sha256": TEXT, "pixels": pa.float64(), "bytes": pa.int64(), "why": TEXT})


class Choice(NamedTuple):
    verdicts: Table  # for each row of the results, `why` it is left out, or null
    removed: dict[str, int]  # by the first reason that holds for a row
    promoted: int  # copies that stay in the place of their keepers

    @property
    def kept(self) -> int:
        return len(self.verdicts) - sum(self.removed.values())


def choose(table: SlicedTable, where: str | Sequence[str], drop: Sequence[str], audit: StoredAudit | None) -> Choice:
    if audit:
        audit.check_looked_for(drop)
    elif unknown := [name for name in drop if name not in _OF_ROWS]:
        raise UsageError(f"Only an audit finds {unknown[0]}; run one with the same source and --out, which is quick.")
    conditions = Filter.on(table, where)
    database = table.database
    verdicts = database.from_slices("verdicts", _VERDICTS, _judge(table, conditions, not audit and "poor" in drop))
    promoted = _drop_findings(verdicts, audit, drop) if audit else 0
    found = database.fetch_rows(f"SELECT why, count(*) AS count FROM {verdicts} GROUP BY why")
    counts = {row["why"]: row["count"] for row in found}
    reasons = [UNSCORED, *map(_unmet, conditions.conditions), *drop]
    return Choice(verdicts, {reason: counts.get(reason, 0) for reason in reasons}, promoted)


def _unmet(condition: str) -> str:
    return f"not ({condition})"


def _judge(table: SlicedTable, conditions: Filter, drops_poor: bool) -> Iterator[pa.Table]:
    reasons = np.array([*map(_unmet, conditions.conditions), None], object)
    metrics = score_attributes(table.schema)
    start = 0
    for rows in table.slices():
        unmet = conditions.first_unmet(rows, start)
        why = reasons[unmet]
        if drops_poor:
            why[(unmet < 0) & mask(rows["poor"])] = "poor"
        has_a_score = np.any([~np.isnan(numbers(rows[name])) for name in metrics], axis=0)
        why[~(among(rows["status"], "ok") | (among(rows["status"], "partial") & has_a_score))] = UNSCORED
        pixels = numbers(rows["width"], 0).astype(float) * numbers(rows["height"], 0)
        columns = [rows["image"], rows["sha256"], pa.array(pixels), rows["bytes"], pa.array(why, TEXT)]
        yield pa.table(columns, _VERDICTS.names).cast(_VERDICTS)
        start += len(rows)


def _drop_findings(verdicts: Table, audit: StoredAudit, drop: Sequence[str]) -> int:
    """Leave out the rows with these findings. Return how many stay because their keepers do not."""
    waste = [finding.name for finding in FINDINGS if finding.is_waste]

    def leave_out(finding: str, why: str, spared: str = "SELECT ''") -> None:
        verdicts.database.execute(
            f"""UPDATE {verdicts} SET why = $why WHERE why IS NULL AND image NOT IN ({spared})
            AND image IN (SELECT image FROM {audit.findings} WHERE finding = $finding AND NOT is_master)""",
            finding=finding,
            why=why,
        )

    leave_out("corrupted", UNSCORED)
    for finding in drop:
        if finding not in (*waste, "outdone"):
            leave_out(finding, finding)
    promoted = 0
    for family in (["outdone"], waste):
        if dropped := [finding for finding in family if finding in drop]:
            heirs = _heirs(verdicts, audit, family, drop)
            promoted += verdicts.database.fetch_value(f"SELECT count(*) FROM {heirs} WHERE was_to_go")
            for finding in dropped:
                leave_out(finding, finding, spared=f"SELECT image FROM {heirs}")
    return promoted


def _heirs(verdicts: Table, audit: StoredAudit, family: Sequence[str], drop: Sequence[str]) -> Table:
    """Select the best row that still passes, of those that have a keeper which does not."""
    return verdicts.database.create_table_as(
        "heirs",
        f"""WITH keepers AS (
            SELECT image AS keeper, min(sha256) AS keeper_sha256 FROM {verdicts}
            WHERE image IN (SELECT keeper FROM {audit.findings}) GROUP BY image HAVING count(why) = count(*)
        )
        SELECT image, list_contains($drop, finding) AS was_to_go
        FROM {audit.findings} JOIN keepers USING (keeper) JOIN {verdicts} AS own USING (image)
        WHERE list_contains($family, finding) AND why IS NULL AND keeper NOT IN (
            SELECT image FROM {audit.findings} WHERE list_contains($binding, finding) AND list_contains($drop, finding)
        )
        QUALIFY row_number() OVER (
            PARTITION BY keeper
            ORDER BY sha256 = keeper_sha256 DESC, pixels DESC, score DESC, bytes DESC, was_to_go, own.rowid
        ) = 1""",
        family=list(family),
        drop=list(drop),
        binding=_OF_THE_PICTURE,
    )
