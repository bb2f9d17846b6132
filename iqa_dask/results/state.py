"""Merging the journal's records into the state of each row. Resuming, adding a metric and auditing all rest on this.

A record counts if its conditions hold, or if it is of the plan's own run. Of those, each fact about a row comes from
the newest record that tells it. A record that saw other bytes than the newest did, under the same fingerprint, tells
nothing; and one that saw another reference tells nothing about the pair.

The state is a table with a row for each of the plan's, in the same order. `ScoredRows` is the way to read it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from iqa_dask.database.connection import Table
from iqa_dask.results.columns import IN_EVERY_RECORD, OUTPUT_TYPES, Recorded
from iqa_dask.results.plan import Plan, PlannedMetric
from iqa_dask.results.records import FIELDS_DIGEST, journal_title

# These aggregates cannot spill to disk, so rows are merged a slice at a time.
_MIN_MEMORY_PER_ROW = 8_000
_MEMORY_PER_COLUMN = 200
_MEMORY_PER_VECTOR_ITEM = 80


class _Fact(NamedTuple):
    """A column of the state: the `source` column of the newest record that `tells` it, even if that is null."""

    name: str
    source: str
    tells: str

    @classmethod
    def of(cls, column: Recorded) -> "_Fact":
        tells = f"{column.follows or column.name} IS NOT NULL"
        return cls(column.name, column.name, f"holds_for_pair AND {tells}" if column.of_pair else tells)

    @property
    def of_the_only_record(self) -> str:
        return f"if({self.tells}, {self.source}, NULL) AS {self.name}"

    @property
    def of_the_newest_record(self) -> str:
        # It passes over records whose age is null, and keeps a value that is.
        return f"arg_max_null({self.source}, if({self.tells}, age, NULL)) AS {self.name}"


_FACTS_OF_READING = (
    _Fact("checked_in_run", "run", "sha256 IS NOT NULL"),
    _Fact("reference_checked", "checked", "reference_sha256 IS NOT NULL"),
    _Fact("read_conditions", "depends", "'unavailable' IN (status, pair_status)"),
)


def output_name(index: int, kind: str) -> str:
    """Name the state's column for an output of the plan's metric at this index. Users' names never become SQL."""
    return f"{kind}_{index}"


def value_name(index: int, metric: PlannedMetric) -> str:
    """Name the column of a metric's score or vector, which is null until it has been measured."""
    return output_name(index, metric.outputs[0].kind)


def is_undefined(index: int, metric: PlannedMetric) -> str:
    """Write the condition that a metric was measured and has no value here: a NaN, or an empty vector."""
    value = value_name(index, metric)
    tests = {"score": "isnan({})", "vector": "len({}) = 0", "half_vector": "octet_length({}) = 0"}
    return tests[metric.outputs[0].kind].format(value)


def needs_conditions(plan: Plan) -> list[str]:
    """Write, for each metric and then each computed column, the condition that a row still needs it."""
    conditions = []
    for index, metric in enumerate(plan.measured):
        is_refused = "has_failed OR pair_has_failed" if metric.needs_reference else "has_failed"
        conditions.append(f"({value_name(index, metric)} IS NULL AND NOT ({is_refused}))")
    return conditions + [f"({column.name} IS NULL AND NOT has_failed)" for column in plan.computed]


def build_state(plan: Plan, records: Table, fields: Table | None) -> Table:
    database = records.database
    columns = _recorded_columns(plan)
    valid_records = _valid_records(plan, records, columns, fields)
    query = _merge_query(plan, valid_records, list(columns.values()))

    vector_items = sum(column.size or 0 for column in columns.values())
    memory_per_row = (
        max(_MIN_MEMORY_PER_ROW, _MEMORY_PER_COLUMN * len(columns)) + _MEMORY_PER_VECTOR_ITEM * vector_items
    )
    step = max(database.memory // memory_per_row, 1)
    state = database.create_table_as("state", query, start=0, stop=step)
    for start in range(step, len(plan.rows), step):
        database.execute(f"INSERT INTO {state} {query}", start=start, stop=start + step)
    valid_records.drop()
    return state


def _recorded_columns(plan: Plan) -> dict[str, Recorded]:
    """Collect all that the plan wants from the journal, by its title there."""
    columns = {column.journal_title: column for column in (*IN_EVERY_RECORD, *plan.computed)}
    for index, metric in enumerate(plan.measured):
        for output in metric.outputs:
            column = Recorded(output_name(index, output.kind), OUTPUT_TYPES[output.kind], "")
            column = replace(column, of_pair=metric.needs_reference)
            if output.kind in ("text", "label"):
                column = replace(column, follows=value_name(index, metric))
            elif output.kind == "vector":
                column = replace(column, size=metric.size)
            columns[journal_title(output)] = column
    return columns


def _valid_records(plan: Plan, records: Table, columns: dict[str, Recorded], fields: Table | None) -> Table:
    """Select the records that count, by row and then by age, so that those of a slice of rows lie together."""
    database = records.database
    # There are few distinct lists of conditions, so each is judged once here and not once a record.
    distinct = [one["depends"] for one in database.fetch_rows(f"SELECT DISTINCT depends FROM {records}")]
    holding = [depends for depends in distinct if set(depends.split()) <= set(plan.conditions)]
    selected = []
    of_fields = {journal_title(output) for metric in plan.metrics if metric.columns for output in metric.outputs}
    for title, column in columns.items():
        is_stored = title in records.schema.names
        value = f"record.{records.column(title)}" if is_stored else f"NULL::{database.sql_type(column.type)}"
        if is_stored and title in of_fields:
            value = f"if(record.{records.column(FIELDS_DIGEST)} = fields.fields_digest, {value}, NULL)"
        selected.append(f"{value} AS {column.name}")
    return database.create_table_as(
        "valid_records",
        f"""SELECT plan.rowid AS row, run, depends, {", ".join(selected)}
        FROM {records} AS record JOIN {plan.rows} AS plan USING (files, state)
        {"" if fields is None else f"JOIN {fields} AS fields ON fields.rowid = plan.rowid"}
        WHERE run = $run OR list_contains($holding::VARCHAR[], depends)
        ORDER BY row, run, checked, record.rowid""",
        run=plan.run,
        holding=holding,
    )


def _merge_query(plan: Plan, valid_records: Table, columns: Sequence[Recorded]) -> str:
    """Write the query for the state of the rows from `$start` to `$stop`."""
    metrics = list(enumerate(plan.metrics))
    facts = [*map(_Fact.of, columns), *_FACTS_OF_READING]
    values = []
    for index, metric in enumerate(plan.measured):
        # A score that is made from stored features later inherits their conditions.
        if any(output.kind == "features" for output in metric.outputs):
            features, depends = output_name(index, "features"), output_name(index, "depends")
            facts.append(_Fact(depends, "depends", f"{features} IS NOT NULL"))
        # A verdict of the listing, such as too_large, stands above any score that is stored.
        refusal = "coalesce(plan.status, plan.pair_status)" if metric.needs_reference else "plan.status"
        value = value_name(index, metric)
        values.append(f"if({refusal} IS NULL, {value}, NULL) AS {value}")
    lacks_a_value = " OR ".join(f"{value_name(index, metric)} IS NULL" for index, metric in metrics)
    has_an_undefined = " OR ".join(is_undefined(index, metric) for index, metric in metrics)
    why_undefined = ", ".join(
        f"CASE WHEN {is_undefined(index, metric)} THEN {output_name(index, 'text')} END" for index, metric in metrics
    )
    has_pairs = any(metric.needs_reference for metric in plan.metrics)
    pair_notes = "remark, nullif(pair_notes, '')" if has_pairs else "NULL"
    return f"""
    WITH of_slice AS (SELECT rowid AS age, * FROM {valid_records} WHERE row >= $start AND row < $stop),
    -- Most rows have one record, which is several times quicker to take than to merge.
    repeated AS (SELECT row FROM of_slice GROUP BY row HAVING count(*) > 1),
    alone AS (SELECT *, true AS holds_for_pair FROM of_slice ANTI JOIN repeated USING (row)),
    several AS (FROM of_slice SEMI JOIN repeated USING (row)),
    of_this_content AS (
        SELECT several.* FROM several
        JOIN (SELECT row, arg_max(sha256, age) AS latest FROM several GROUP BY row) USING (row)
        WHERE sha256 IS NULL OR sha256 = latest
    ),
    marked AS (
        SELECT of_this_content.*, reference_sha256 IS NULL OR reference_sha256 = latest AS holds_for_pair
        FROM of_this_content
        JOIN (SELECT row, arg_max(reference_sha256, age) AS latest FROM of_this_content GROUP BY row) USING (row)
    ),
    newest AS (
        SELECT row, {", ".join(fact.of_the_only_record for fact in facts)} FROM alone
        UNION ALL SELECT row, {", ".join(fact.of_the_newest_record for fact in facts)} FROM marked GROUP BY row
    ),
    with_verdicts AS (
        SELECT plan.rowid AS row, image, reference, image_size AS bytes, reference_bytes,
            newest.* EXCLUDE (row, status, reason, pair_status, pair_reason) REPLACE ({", ".join(values)}),
            nullif(coalesce(plan.status, newest.status), 'ok') AS failure,
            coalesce(plan.reason, newest.reason) AS why,
            nullif(coalesce(plan.pair_status, newest.pair_status), 'ok') AS pair_failure,
            CASE WHEN plan.pair_status IS NULL THEN newest.pair_reason ELSE plan.pair_reason END AS pair_why,
            CASE WHEN plan.pair_status IS NULL THEN plan.pair_reason END AS remark,
            failure IS NOT NULL AS has_failed,
            pair_failure IS NOT NULL AS pair_has_failed
        FROM {plan.rows} AS plan LEFT JOIN newest ON newest.row = plan.rowid
        WHERE plan.rowid >= $start AND plan.rowid < $stop
    )
    -- A failure counts only where it cost a score that was asked for.
    SELECT * EXCLUDE (failure, why, pair_failure, pair_why, remark, notes, pair_notes),
        NOT ({" OR ".join(needs_conditions(plan))}) AS is_done,
        CASE WHEN ({lacks_a_value}) AND has_failed THEN failure
            WHEN ({lacks_a_value}) AND pair_has_failed THEN pair_failure
            WHEN {has_an_undefined} THEN 'partial'
            ELSE 'ok'
        END AS status,
        CASE WHEN ({lacks_a_value}) AND has_failed THEN why
            WHEN ({lacks_a_value}) AND pair_has_failed THEN pair_why
            ELSE concat_ws(' ', {why_undefined})
        END AS reason,
        concat_ws('; ', nullif(notes, ''), {pair_notes}) AS notes,
        CASE WHEN failure = 'unavailable' THEN why WHEN pair_failure = 'unavailable' THEN pair_why END AS read_error
    FROM with_verdicts ORDER BY row"""
