"""An audit's run as it is stored, with the owner's decisions applied. Every command that acts on it starts here."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from iqa_dask.audits import history as names
from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.bursts import runs
from iqa_dask.audits.decisions.effects import decided_findings, decided_groups
from iqa_dask.audits.decisions.store import DecisionStore
from iqa_dask.audits.duplicates import groups
from iqa_dask.audits.findings_table import CSV_COLUMNS, without_accepted
from iqa_dask.audits.history import History
from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import UsageError
from iqa_dask.results.export import as_csv
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.text import counted

log = logging.getLogger(__name__)


class Found(NamedTuple):
    """What a run found, before any decision. Release 0.2.0 stored no groups, and did not look for bursts."""

    findings: Table
    duplicates: Table | None
    bursts: Table | None


class StoredAudit:
    """`findings` and `duplicates` are as the standing `decisions` leave them."""

    def __init__(self, summary: dict[str, Any], found: Found, files: Baseline, store: DecisionStore) -> None:
        self.summary = summary
        self.files = files
        self.store = store
        self._found = found
        self._decided: list[Table] = []
        self.findings, self.duplicates, self.bursts = found
        self.apply_decisions()

    @classmethod
    def latest(cls, database: Database, folder: ResultsFolder) -> "StoredAudit":
        """Load the last finished run, or refuse."""
        history = History(folder.location)
        if (audit := cls.load(database, history, history.latest_summary())) is None:
            raise UsageError(
                f"The last audit in {history.root} is incomplete, or of an early release; run it again first."
            )
        return audit

    @classmethod
    def load(cls, database: Database, history: History, summary: dict[str, Any]) -> "StoredAudit | None":
        """Load the last finished run, less what has been accepted since. Return None if a part of it is lost."""
        findings = history.table(database, summary, names.FINDINGS_TABLE)
        files = history.baseline(database, summary, names.FILES) if findings is not None else None
        if findings is None or files is None:
            return None
        masters = history.baseline(database, summary, names.MASTERS)
        if masters is None:
            return None
        found = Found(
            without_accepted(findings, files.table, masters.table),
            history.table(database, summary, names.DUPLICATES_TABLE),
            history.table(database, summary, names.BURSTS_TABLE),
        )
        findings.drop()
        return cls(summary, found, files, DecisionStore(database, history.root))

    def apply_decisions(self) -> None:
        """Work the tables out again from what the store has read."""
        found = self._found
        self.decisions = self.store.standing(self.files)
        if found.duplicates is not None:
            self.duplicates = decided_groups(found.duplicates, self.decisions, self.files)
        self.findings = decided_findings(found.findings, self.decisions, self.duplicates, self.files)
        for spent in self._decided:
            spent.drop()
        made = self.decisions, self.duplicates, self.findings
        self._decided = [table for table in made if table is not None and table not in found]

    def check_looked_for(self, findings: Collection[str]) -> None:
        """Refuse to answer for a finding that the run did not look for, since none would read as a clean result."""
        omitted = self.summary.get("not_looked_for", ["outdone", "overlap"])
        if unknown := [name for name in findings if name in omitted]:
            flag = ", with --against" if unknown[0] == "overlap" else ""
            raise UsageError(f"The last audit did not look for {unknown[0]}; run it again{flag}.")
        if "overlap" in findings and (unchecked := self.summary["counts"]["overlap_unchecked"]):
            log.warning(f"{counted(unchecked, 'image was', 'images were')} not compared, so there may be more overlap.")

    def write_csv_files(self) -> dict[str, Path]:
        """Write the tables for people to the scratch folder, and return them by their names."""
        files = {names.FINDINGS_CSV: _write_csv(self.findings, CSV_COLUMNS.names)}
        if self.duplicates is not None:
            files[names.DUPLICATES_CSV] = _write_csv(self.duplicates, list(groups.CSV_COLUMNS))
        if self.bursts is not None:
            files[names.BURSTS_CSV] = _write_csv(self.bursts, list(runs.CSV_COLUMNS))
        return files

    @property
    def wasted_bytes(self) -> int:
        query = f"SELECT coalesce(sum(bytes), 0) FROM {self.duplicates} WHERE copy_of <> ''"
        return int(
            self.summary["wasted_bytes"] if self.duplicates is None else self.findings.database.fetch_value(query)
        )


def _write_csv(table: Table, titles: list[str]) -> Path:
    draft = table.database.new_file()
    with draft.open("wb") as file:
        file.writelines(as_csv(table.slice(0, 0, titles).schema, table.slices(titles)))
    return draft
