"""The findings of one run, as a table with a row for each. A file can have several, such as `changed` and `worse`."""

import pyarrow as pa

from iqa_dask.audits.findings import FINDINGS, Evidence
from iqa_dask.database.connection import Table
from iqa_dask.tables import TEXT

CSV_COLUMNS = pa.schema({"finding": TEXT, "image": TEXT, "score": pa.float64(), "detail": TEXT, "since": TEXT})
_SCHEMA = CSV_COLUMNS.append(pa.field("keeper", TEXT)).append(pa.field("is_master", pa.bool_()))


def find_all(evidence: Evidence, has_baseline: bool) -> Table:
    database = evidence.rows.database
    table = database.create_table("findings", _SCHEMA)
    for finding in FINDINGS:
        if finding.needs_baseline and not has_baseline:
            continue
        for query in finding.find(evidence):
            database.execute(
                f"""INSERT INTO {table}
                SELECT $finding, image, score, {query.detail}, {query.since}, {query.keeper}, $is_master
                FROM {query.source} ORDER BY {query.order}""",
                finding=finding.name,
                is_master=query.is_master,
                **query.parameters,
            )
    return table


def count_findings(findings: Table) -> dict[str, int]:
    """Count each declared finding, even if it does not occur."""
    found = findings.database.fetch_rows(f"SELECT finding, count(*) AS count FROM {findings} GROUP BY finding")
    counts = {one["finding"]: one["count"] for one in found}
    return {finding.name: counts.get(finding.name, 0) for finding in FINDINGS}


def without_accepted(findings: Table, files: Table, masters: Table) -> Table:
    """Leave out what has been accepted since the run. The baselines are the record of that, and `accept` edits them."""
    accepted = [
        f"""SELECT rowid FROM {findings} AS found
        WHERE finding = '{finding.name}' AND is_master = {is_master}
            AND NOT ({finding.holds_while.format(baseline=baseline)})"""
        for finding in FINDINGS
        if finding.holds_while
        for baseline, is_master in ((files, False), (masters, True))
    ]
    query = f"FROM {findings} WHERE rowid NOT IN ({' UNION ALL '.join(accepted)}) ORDER BY rowid"
    return findings.database.create_table_as("findings", query)
