"""The runs of an audit. A run is finished once `latest/summary.json` names it."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from iqa_dask.errors import CorruptError, UsageError, check_format
from iqa_dask.storage.location import Location
from iqa_dask.tables import from_parquet, to_parquet

FORMAT_VERSION = 1
REPORT, FINDINGS, SUMMARY, _FILES = "report.html", "findings.csv", "summary.json", "files.parquet"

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

    def folder(self, run: str) -> Location:
        return self.root / "runs" / run

    @staticmethod
    def name(number: int, started: datetime) -> str:
        """The number comes first, so that names stay in order when a clock is set back."""
        return f"{number:06}-{started.astimezone(UTC):%Y%m%dT%H%M%SZ}"

    def previous(self) -> dict[str, Any] | None:
        """The summary of the newest finished run."""
        if summary := _read_summary(self.latest / SUMMARY):
            return summary
        kept = (name for name in reversed((self.root / "runs").names()) if name.endswith(SUMMARY))
        summaries = (_read_summary(self.root / "runs" / name) for name in kept)
        return next((summary for summary in summaries if summary and summary["finished"]), None)

    def files(self, run: str) -> pa.Table | None:
        file = self.folder(run) / _FILES
        try:
            return from_parquet(file.read_if_present() or b"")
        except CorruptError:
            log.warning(f"{file} is missing or damaged, so this audit is not compared with the last.")
            return None

    def record(self, summary: Mapping[str, Any], files: pa.Table, pages: Mapping[str, bytes]) -> None:
        folder = self.folder(summary["run"])
        (folder / _FILES).write(to_parquet(files))
        for place in (folder, self.latest) if summary["finished"] else (folder,):
            place.write_all(pages)
            (place / SUMMARY).write(json.dumps(summary, indent=2, allow_nan=False).encode())

    def prune(self, finished: list[str]) -> None:
        """Keep these runs, and the list of files of the last one alone."""
        runs, wanted = self.root / "runs", f"{finished[-1]}/{_FILES}"
        ours = (name for name in runs.names() if name.endswith((REPORT, FINDINGS, SUMMARY, _FILES)))
        runs.delete_all(
            name
            for name in ours
            if name.partition("/")[0] not in finished or (name.endswith(_FILES) and name != wanted)
        )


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
