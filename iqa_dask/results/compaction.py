"""Which of the journal's records no run can use."""

from iqa_dask.database.connection import Table
from iqa_dask.errors import ONCE
from iqa_dask.results.records import FIELDS_DIGEST

_MEASURED = ("score:", "vector:", "half_vector:", "features:", "column:")  # texts and labels go with their scores
_FACTS = ("checked", "sha256", "reference_sha256", "status", "pair_status")


def spent_records(records: Table, plan_rows: Table, run: int) -> Table:
    """Select the `id` of each record that no run can use.

    Records of files that are not in the plan stay, since a wider run may want them.
    """
    titles = [*_FACTS, *(title for title in records.schema.names if title.startswith(_MEASURED))]
    tells = ", ".join(f"{records.column(title)} IS NOT NULL AS tells_{at}" for at, title in enumerate(titles))
    adds_something = " OR ".join(
        f"(tells_{at} AND sum(tells_{at}::INT) OVER newest_first = 1)" for at in range(len(titles))
    )
    fields = records.column(FIELDS_DIGEST) if FIELDS_DIGEST in records.schema.names else "NULL"
    return records.database.create_table_as(
        "spent",
        f"""WITH
        -- Of a file that has changed since
        superseded AS (
            SELECT id FROM (SELECT rowid AS id, files, state FROM {records})
            ANTI JOIN {plan_rows} USING (files, state) SEMI JOIN {plan_rows} USING (files)
        ),
        expired AS (SELECT rowid AS id FROM {records} WHERE contains(depends, $once) AND run <> $run),
        -- Newer records under the same conditions tell all that these do
        repeated AS (
            SELECT id FROM (
                SELECT rowid AS id, files, state, depends, {fields} AS fields, run, checked, {tells} FROM {records}
                SEMI JOIN (SELECT files, state FROM {records} GROUP BY ALL HAVING count(*) > 1) USING (files, state)
            )
            WINDOW newest_first AS (
                PARTITION BY files, state, depends, fields
                ORDER BY run DESC, checked DESC, id DESC ROWS UNBOUNDED PRECEDING
            )
            QUALIFY NOT ({adds_something})
        )
        FROM superseded UNION FROM expired UNION FROM repeated ORDER BY id""",
        once=ONCE,
        run=run,
    )
