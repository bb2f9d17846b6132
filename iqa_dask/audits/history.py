"""The runs of an audit. A run is finished once `latest/summary.json` names it."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from iqa_dask.audits.baseline import Baseline
from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import CorruptError, UsageError, check_format
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import parquet_slices, write_parquet

FORMAT_VERSION = 6
FIRST_VERSION_WITH_INVENTORIES = 4
FIRST_VERSION_WITH_TAGS = 5
FIRST_VERSION_WITH_EMBEDDINGS = 6

# For people. Every run that is kept has these, and `latest/` has them again.
REPORT = "report.html"
FINDINGS_CSV = "findings.csv"
DUPLICATES_CSV = "duplicates.csv"
BURSTS_CSV = "bursts.csv"
SUMMARY = "summary.json"
_OF_EVERY_RUN = (REPORT, FINDINGS_CSV, DUPLICATES_CSV, BURSTS_CSV, SUMMARY)

# For the next audit, and for the commands that act on this one. Only the last finished run has these.
FILES = "files.parquet"
MASTERS = "masters.parquet"
FINDINGS_TABLE = "findings.parquet"
DUPLICATES_TABLE = "duplicates.parquet"
BURSTS_TABLE = "bursts.parquet"
CONFIRMED = "confirmed.parquet"
MATCHES = "matches.parquet"
_OF_THE_LAST = (FILES, MASTERS, FINDINGS_TABLE, DUPLICATES_TABLE, BURSTS_TABLE, CONFIRMED, MATCHES)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class History:
    root: Location

    @property
    def latest(self) -> Location:
        return self.root / "latest"

    @property
    def report(self) -> Location:
        return self.latest / REPORT

    @property
    def hashes(self) -> Location:
        """Return the folder of the hashes of files that are streamed."""
        return self.root / "hashes"

    @property
    def replaced(self) -> Location:
        """Return the folder in which `repair` keeps the bad files."""
        return self.root / "replaced"

    def folder(self, run: str) -> Location:
        return self.root / "runs" / run

    @staticmethod
    def name(number: int, started: datetime) -> str:
        """Name a run. The number comes first, so that names stay in order when a clock is set back."""
        return f"{number:06}-{started.astimezone(UTC):%Y%m%dT%H%M%SZ}"

    @staticmethod
    def number_of(run: str) -> int:
        return int(run.partition("-")[0])

    def latest_summary(self) -> dict[str, Any]:
        """Return the summary of the newest finished run, or refuse if there is none."""
        if (summary := self.previous()) is None:
            raise UsageError(f"{self.root} holds no finished audit; run one first.")
        return summary

    def previous(self) -> dict[str, Any] | None:
        """Read the summary of the newest finished run."""
        if summary := _read_summary(self.latest / SUMMARY):
            return summary
        # `latest/` is lost or damaged, and the runs have their own copies.
        kept = (name for name in reversed((self.root / "runs").names()) if name.endswith(SUMMARY))
        summaries = (_read_summary(self.root / "runs" / name) for name in kept)
        return next((summary for summary in summaries if summary and summary["finished"]), None)

    def baseline(self, database: Database, summary: Mapping[str, Any] | None, name: str) -> Baseline | None:
        """Read what the run of that summary remembered. Return None if there is no such run, or that is lost."""
        if summary is None:
            return None
        file = self.folder(summary["run"]) / name
        try:
            with file.opened(database.folder) as stream:
                baseline = Baseline.read(database, stream, summary["started"][:10])
        except (MissingError, CorruptError):
            if name == FILES or summary["format_version"] > 1:  # the first version remembered no masters
                log.warning(f"{file} is missing or damaged, so this audit is not compared with the last.")
            return None
        if name == FILES and summary["format_version"] < FIRST_VERSION_WITH_TAGS:
            return baseline.with_keepers(self.table(database, summary, FINDINGS_TABLE))
        return baseline

    def table(self, database: Database, summary: Mapping[str, Any] | None, name: str) -> Table | None:
        """Read a table that the run of that summary stored, if it is there and whole."""
        if summary is None:
            return None
        try:
            with (self.folder(summary["run"]) / name).opened(database.folder) as stream:
                slices = parquet_slices(stream)
                return database.from_slices("stored", next(slices).schema, slices)
        except (MissingError, CorruptError):
            return None

    def remember(self, run: str, name: str, rows: Baseline | Table) -> None:
        """Store one of the tables that only the last run keeps."""
        if isinstance(rows, Baseline):
            draft = rows.write()
        else:
            draft = write_parquet(rows.database.new_file(), rows.schema, rows.slices())
        (self.folder(run) / name).upload(draft)
        draft.unlink()

    def record(self, summary: Mapping[str, Any], report: bytes, tables: Mapping[str, Path]) -> None:
        """Store a run's files for people, and make it the latest if it is finished."""
        self.publish(self.folder(summary["run"]), summary, report, tables)
        if summary["finished"]:
            self.publish(self.latest, summary, report, tables)

    def publish(
        self, folder: Location, summary: Mapping[str, Any], report: bytes | None, tables: Mapping[str, Path]
    ) -> None:
        """Write the files for people into a folder, with the summary last."""
        if report is not None:
            (folder / REPORT).write(report)
        for name, file in tables.items():
            (folder / name).upload(file)
        (folder / SUMMARY).write(json.dumps(summary, indent=2, allow_nan=False).encode())

    def prune(self, finished: list[str]) -> None:
        """Keep these runs, and the baseline of the last one alone."""
        runs, spent = self.root / "runs", []
        for name in runs.names():
            run, _, file = name.partition("/")
            kept_runs = finished[-1:] if file in _OF_THE_LAST else finished
            if file in (*_OF_EVERY_RUN, *_OF_THE_LAST) and run not in kept_runs:
                spent.append(name)
        runs.delete_all(spent)


def _read_summary(file: Location) -> dict[str, Any] | None:
    if (data := file.read_if_present()) is None:
        return None
    try:
        summary = dict(json.loads(data))
        check_format(str(file), summary["format_version"], FORMAT_VERSION)
    except UsageError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError):
        log.warning(f"{file} is damaged, and is passed over.")
        return None
    return summary
