"""An audit's run as it is stored, from which `list`, `accept` and the report work."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from iqa_dask.audits import history as names
from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.duplicates import groups
from iqa_dask.audits.findings_table import CSV_COLUMNS, without_accepted
from iqa_dask.audits.history import History
from iqa_dask.database.connection import Database, Table
from iqa_dask.results.export import as_csv


@dataclass(frozen=True)
class StoredAudit:
    summary: dict[str, Any]
    findings: Table
    duplicates: Table | None  # which release 0.2.0 stored as CSV alone
    files: Baseline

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
        duplicates = history.table(database, summary, names.DUPLICATES_TABLE)
        return cls(summary, without_accepted(findings, files.table, masters.table), duplicates, files)

    def write_csv_files(self) -> dict[str, Path]:
        """Write the tables for people to the scratch folder, and return them by their names."""
        files = {names.FINDINGS_CSV: _write_csv(self.findings, CSV_COLUMNS.names)}
        if self.duplicates is not None:
            files[names.DUPLICATES_CSV] = _write_csv(self.duplicates, list(groups.CSV_COLUMNS))
        return files


def _write_csv(table: Table, titles: list[str]) -> Path:
    draft = table.database.new_file()
    with draft.open("wb") as file:
        file.writelines(as_csv(table.slice(0, 0, titles).schema, table.slices(titles)))
    return draft
