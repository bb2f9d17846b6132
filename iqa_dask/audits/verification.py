"""Which unchanged files are read again."""

import math

from iqa_dask.audits.baseline import Baseline
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError
from iqa_dask.results.rows import ScoredRows


def parse_share(written: float | str) -> float:
    """Parse the value of --verify."""
    text = str(written).strip()
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise UsageError(f"--verify takes a share from 0 to 1, such as 0.1 or 10%, not '{written}'.")
    return share


class Verification:
    """A share of the files, longest unchecked first. Archived objects cannot be read, and are left out.

    Files that are corrupted or unreadable are read in every run and take no part of the share, so that a cure is seen
    at once and they never block the queue.
    """

    def __init__(self, share: float, files: Baseline, masters: Baseline) -> None:
        self._share = share
        self._files = files.table
        self._masters = masters.table
        self._chosen: Table | None = None
        self._quota = 0

    def choose(self, rows: ScoredRows) -> Table:
        """Return the ids of the rows to read again, as `row`."""
        database = rows.database
        troubled_files, troubled_masters = (
            f"SELECT image FROM {baseline} WHERE coalesce(corrupted_since, unreadable_since) IS NOT NULL"
            for baseline in (self._files, self._masters)
        )
        columns = ("row", "image", "reference", "checked", "checked_in_run", "is_done", "listed_status", "archived")
        unchanged = f"""(
            SELECT row, checked,
                image IN ({troubled_files}) OR coalesce(reference IN ({troubled_masters}), false) AS has_finding
            FROM {rows.select(*columns)}
            WHERE is_done AND checked_in_run < {int(rows.plan.run)} AND listed_status IS NULL AND archived IS NOT TRUE
        )"""
        self._chosen = database.create_table_as("verified", f"SELECT row FROM {unchanged} WHERE has_finding")
        if self._share:
            queue = database.create_table_as(
                "queue", f"SELECT row FROM {unchanged} WHERE NOT has_finding ORDER BY checked, row"
            )
            # Rounded first, or 0.1 of 30 would come to 4.
            self._quota = math.ceil(round(self._share * (len(queue) + len(self._chosen)), 6))
            database.execute(f"INSERT INTO {self._chosen} SELECT row FROM {queue} WHERE rowid < $n", n=self._quota)
            queue.drop()
        return self._chosen

    def count(self, rows: ScoredRows) -> int:
        """Count how much of the share was indeed read."""
        was_read = f"checked_in_run = {int(rows.plan.run)} AND read_error IS NULL"
        return min(rows.count(f"{was_read} AND row IN (FROM {self._chosen})"), self._quota)
