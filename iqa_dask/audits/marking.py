"""Making decisions, for `mark` and for the review page."""

from collections.abc import Mapping

import pyarrow as pa

from iqa_dask.audits.decisions.store import CLEAR, PICTURE, REJECT
from iqa_dask.audits.history import History
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT, from_rows

_WANTED = pa.schema({"image": TEXT, "decision": TEXT})


class WholeGroupError(UsageError):
    """The decisions would reject every file of a group, which needs a confirmation."""


def decide(audit: StoredAudit, wanted: Mapping[str, str], is_confirmed: bool) -> dict[str, str]:
    """Record a decision on each named file, all or none. Return the decisions that would undo it."""
    database = audit.findings.database
    table = database.from_arrow("wanted", from_rows(wanted.items(), _WANTED))
    files = database.fetch_rows(
        f"""SELECT image, {PICTURE} AS picture, wanted.decision, coalesce(standing.decision, '{CLEAR}') AS before
        FROM {table} AS wanted LEFT JOIN {audit.files.table} USING (image)
        LEFT JOIN {audit.decisions} AS standing USING (image)"""
    )
    if unseen := [file["image"] for file in files if file["picture"] is None]:
        raise UsageError(f"The audit has not read {unseen[0]}, so no decision can be tied to it; audit it again.")
    if not is_confirmed and (whole := _wholly_rejected(audit, str(table))):
        raise WholeGroupError(f"That would reject every file of the group of {whole}")
    table.drop()
    audit.store.add(files, History.number_of(audit.summary["run"]))
    return {file["image"]: file["before"] for file in files}


def _wholly_rejected(audit: StoredAudit, wanted: str) -> str | None:
    """Name a file of a group of copies, or of a burst, that would have no member left."""
    for table, key in ((audit.duplicates, '"group"'), (audit.bursts, "burst")):
        if table is not None and (
            name := table.database.fetch_value(
                f"""SELECT min(image) FROM {table}
                LEFT JOIN {wanted} AS wanted USING (image) LEFT JOIN {audit.decisions} AS standing USING (image)
                GROUP BY {key} HAVING bool_or(wanted.decision = '{REJECT}')
                    AND bool_and(coalesce(wanted.decision, standing.decision, '') = '{REJECT}')"""
            )
        ):
            return str(name)
    return None
