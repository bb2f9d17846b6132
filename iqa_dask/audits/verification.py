"""Which unchanged files are read again."""

import math

from iqa_dask.audits.baseline import Baseline
from iqa_dask.corpus.corpus import Corpus
from iqa_dask.results.state import State
from iqa_dask.storage.database import Table


class Verification:
    """A share of the files, longest unchecked first. Archived objects cannot be read, and are left out.

    Files that are corrupted or unreadable are read in every run and take no part of the share, so that a cure is seen
    at once and they never block the queue.
    """

    def __init__(self, share: float, files: Baseline, masters: Baseline) -> None:
        self._share, self._files, self._masters = share, files.table, masters.table
        self._chosen: Table | None = None
        self._quota = 0

    def choose(self, corpus: Corpus, state: State) -> Table:
        """Their numbers, as `row`."""
        database = state.database
        troubled_files, troubled_masters = (
            f"SELECT image FROM {baseline} WHERE coalesce(corrupted_since, unreadable_since) IS NOT NULL"
            for baseline in (self._files, self._masters)
        )
        unchanged = f"""(
            SELECT row, checked,
                state.image IN ({troubled_files}) OR coalesce(state.reference IN ({troubled_masters}), false)
                    AS has_finding
            FROM {state.table} AS state POSITIONAL JOIN {corpus.rows} AS listed
            WHERE needs = 0 AND checked_in_run < $run AND listed.status IS NULL AND archived IS NOT TRUE
        )"""
        self._chosen = database.keep("verified", f"SELECT row FROM {unchanged} WHERE has_finding", run=state.plan.run)
        if self._share:
            queue = database.keep(
                "queue", f"SELECT row FROM {unchanged} WHERE NOT has_finding ORDER BY checked, row", run=state.plan.run
            )
            self._quota = math.ceil(round(self._share * (len(queue) + len(self._chosen)), 6))
            database.run(f"INSERT INTO {self._chosen} SELECT row FROM {queue} WHERE rowid < $count", count=self._quota)
            queue.drop()
        return self._chosen

    def count(self, state: State) -> int:
        """How much of the share was indeed read."""
        read = state.count(
            f"checked_in_run = {int(state.plan.run)} AND read_error IS NULL AND row IN (FROM {self._chosen})"
        )
        return min(read, self._quota)
