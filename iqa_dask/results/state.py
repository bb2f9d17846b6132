"""What the journal knows about each row of a plan. Resuming, adding a metric and auditing all rest on this.

A record counts if its conditions hold, or if it is of the plan's own run. Of those, each fact about a row comes from
the newest record that tells it. A record that saw other bytes than the newest did, under the same fingerprint, tells
nothing; and one that saw another reference tells nothing about the pair.
"""

from iqa_dask.metrics.base import Output
from iqa_dask.results.plan import Plan, PlannedMetric
from iqa_dask.results.records import SCHEMA, journal_column
from iqa_dask.storage.database import Table

_SQL_TYPES = {"score": "DOUBLE", "text": "VARCHAR", "label": "VARCHAR", "features": "DOUBLE[]"}
_MEMORY_A_ROW = 8_000  # bytes; these aggregates cannot spill to disk


def column_of(metric: int, output: Output | str) -> str:
    """In a state's table, for the metric at this place in the plan."""
    return f"{output if isinstance(output, str) else output.kind}_{metric}"


class State:
    """`table` has a row for each of the plan's, in order:

    - `row`, `image`, `reference`, `bytes`, `reference_bytes`, `status`, `reason`, `width`, `height` and `notes`;
    - `needs`, with a bit for each metric that is still to be made;
    - `sha256` and `reference_sha256`, with when each was `checked` or `reference_checked`, and `checked_in_run`;
    - `read_error`, if the storage failed on it in this run, with that record's `read_conditions`;
    - each metric's outputs, under `column_of`. A score is null if there is none, and NaN if it is undefined.
    """

    def __init__(self, plan: Plan, records: Table) -> None:
        self.plan, self.database = plan, records.database
        known = self._records_that_count(records)
        query = self._query(known)
        step = self.database.memory // _MEMORY_A_ROW
        self.table = self.database.keep("state", query, start=0, stop=step)
        for start in range(step, len(plan.rows), step):
            self.database.run(f"INSERT INTO {self.table} {query}", start=start, stop=start + step)
        known.drop()

    @property
    def score_columns(self) -> dict[str, str]:
        """By the metric's name."""
        return {metric.name: column_of(place, "score") for place, metric in enumerate(self.plan.shown_metrics)}

    def count(self, condition: str) -> int:
        return int(self.database.value(f"SELECT count(*) FROM {self.table} WHERE {condition}"))

    def _records_that_count(self, records: Table) -> Table:
        """By row and then by age, so that the records of a slice of rows lie together."""
        found = self.database.rows(f"SELECT DISTINCT depends FROM {records}")
        holding = [one["depends"] for one in found if set(one["depends"].split()) <= set(self.plan.conditions)]
        columns = [f"record.{name}" for name in SCHEMA.names if name != "key"]
        for place, metric in enumerate(self.plan.metrics):
            for output in metric.outputs:
                title = journal_column(output)
                value = f"record.{records.column(title)}" if title in records.schema.names else "NULL"
                columns.append(f"{value}::{_SQL_TYPES[output.kind]} AS {column_of(place, output)}")
        return self.database.keep(
            "known",
            f"""SELECT plan.rowid AS row, {", ".join(columns)}
            FROM {records} AS record JOIN {self.plan.rows} AS plan USING (files, state)
            WHERE run = $run OR list_contains($holding::VARCHAR[], depends)
            ORDER BY row, run, checked, record.rowid""",
            run=self.plan.run,
            holding=holding,
        )

    def _query(self, known: Table) -> str:
        """For the rows from `$start` to `$stop`."""
        metrics = list(enumerate(self.plan.metrics))
        newest_outputs = ", ".join(part for place, metric in metrics for part in _newest_outputs(place, metric))
        # A verdict of the listing, such as too_large, stands above any score that is stored.
        scores = ", ".join(
            f"if({_refused(metric, 'plan.status', 'plan.pair_status')}, NULL, score_{place}) AS score_{place}"
            for place, metric in metrics
        )
        needs = " + ".join(
            f"if(score_{place} IS NOT NULL OR {_refused(metric, 'failure', 'pair_failure')}, 0, {1 << place})"
            for place, metric in metrics
        )
        lacks_a_score = " OR ".join(f"score_{place} IS NULL" for place in range(len(self.plan.shown_metrics)))
        is_undefined = " OR ".join(f"isnan(score_{place})" for place, _ in metrics)
        why_undefined = ", ".join(f"CASE WHEN isnan(score_{place}) THEN text_{place} END" for place, _ in metrics)
        pair_notes = (
            "remark, nullif(pair_notes, '')" if any(metric.needs_reference for _, metric in metrics) else "NULL"
        )
        return f"""
        WITH of_slice AS (SELECT rowid AS age, * FROM {known} WHERE row >= $start AND row < $stop),
        of_this_content AS (
            SELECT of_slice.* FROM of_slice
            JOIN (SELECT row, arg_max(sha256, age) AS latest FROM of_slice GROUP BY row) USING (row)
            WHERE sha256 IS NULL OR sha256 = latest
        ),
        marked AS (
            SELECT of_this_content.*, reference_sha256 IS NULL OR reference_sha256 = latest AS holds_for_pair
            FROM of_this_content
            JOIN (SELECT row, arg_max(reference_sha256, age) AS latest FROM of_this_content GROUP BY row) USING (row)
        ),
        newest AS (
            SELECT row,
                arg_max(sha256, age) AS sha256,
                arg_max(checked, age) FILTER (sha256 IS NOT NULL) AS checked,
                max(run) FILTER (sha256 IS NOT NULL) AS checked_in_run,
                arg_max(reference_sha256, age) AS reference_sha256,
                arg_max(checked, age) FILTER (reference_sha256 IS NOT NULL) AS reference_checked,
                arg_max(width, age) AS width,
                arg_max(height, age) AS height,
                arg_max(status, age) AS status,
                arg_max_null(reason, age) FILTER (status IS NOT NULL) AS reason,
                arg_max(notes, age) AS notes,
                arg_max(pair_status, age) FILTER (holds_for_pair) AS pair_status,
                arg_max_null(pair_reason, age) FILTER (holds_for_pair AND pair_status IS NOT NULL) AS pair_reason,
                arg_max(pair_notes, age) FILTER (holds_for_pair) AS pair_notes,
                arg_max(depends, age) FILTER ('unavailable' IN (status, pair_status)) AS read_conditions,
                {newest_outputs}
            FROM marked GROUP BY row
        ),
        with_verdicts AS (
            SELECT plan.rowid AS row, image, reference, image_size AS bytes, reference_bytes,
                newest.* EXCLUDE (row, status, reason, pair_status, pair_reason) REPLACE ({scores}),
                nullif(coalesce(plan.status, newest.status), 'ok') AS failure,
                coalesce(plan.reason, newest.reason) AS why,
                nullif(coalesce(plan.pair_status, newest.pair_status), 'ok') AS pair_failure,
                CASE WHEN plan.pair_status IS NULL THEN newest.pair_reason ELSE plan.pair_reason END AS pair_why,
                CASE WHEN plan.pair_status IS NULL THEN plan.pair_reason END AS remark
            FROM {self.plan.rows} AS plan LEFT JOIN newest ON newest.row = plan.rowid
            WHERE plan.rowid >= $start AND plan.rowid < $stop
        )
        -- A failure counts only where it cost a score that was asked for.
        SELECT * EXCLUDE (failure, why, pair_failure, pair_why, remark, notes, pair_notes),
            ({needs})::INTEGER AS needs,
            CASE WHEN ({lacks_a_score}) AND failure IS NOT NULL THEN failure
                WHEN ({lacks_a_score}) AND pair_failure IS NOT NULL THEN pair_failure
                WHEN {is_undefined} THEN 'partial'
                ELSE 'ok'
            END AS status,
            CASE WHEN ({lacks_a_score}) AND failure IS NOT NULL THEN why
                WHEN ({lacks_a_score}) AND pair_failure IS NOT NULL THEN pair_why
                ELSE concat_ws(' ', {why_undefined})
            END AS reason,
            concat_ws('; ', nullif(notes, ''), {pair_notes}) AS notes,
            CASE WHEN failure = 'unavailable' THEN why WHEN pair_failure = 'unavailable' THEN pair_why END AS read_error
        FROM with_verdicts ORDER BY row"""


def _newest_outputs(place: int, metric: PlannedMetric) -> list[str]:
    """A text or label belongs to its score. A score that is made from features later inherits their conditions."""
    holds = "holds_for_pair" if metric.needs_reference else "true"
    parts = []
    for output in metric.outputs:
        name = column_of(place, output)
        teller = f"score_{place}" if output.kind in ("text", "label") else name
        parts.append(f"arg_max_null({name}, age) FILTER ({holds} AND {teller} IS NOT NULL) AS {name}")
        if output.kind == "features":
            parts.append(f"arg_max(depends, age) FILTER ({name} IS NOT NULL) AS {column_of(place, 'depends')}")
    return parts


def _refused(metric: PlannedMetric, of_image: str, of_pair: str) -> str:
    return f"({of_image} IS NOT NULL OR {of_pair} IS NOT NULL)" if metric.needs_reference else f"{of_image} IS NOT NULL"
