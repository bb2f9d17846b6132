"""`audit`: the scoring job, compared with the last one."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask import __version__
from iqa_dask.arrays import Array
from iqa_dask.corpus.listing import selected
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.results import changes, history
from iqa_dask.results.export import encode
from iqa_dask.results.grades import Grades, causes, grade
from iqa_dask.results.history import History
from iqa_dask.results.limits import STATUSES
from iqa_dask.results.state import State
from iqa_dask.results.summary import distribution
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import among, counts, mapped, numbers, valid
from iqa_dask.text import counted, finite
from iqa_dask.workflows import score
from iqa_dask.workflows.report import Comparison, report_page

COUNTS = ("scored", "verified", "duplicate", *changes.CHANGES)
KEEP = 52
log = logging.getLogger(__name__)


def audit(archive: Where, *, out: Where, reference: Where | None = None, **keywords: Any) -> dict[str, Any]:
    """Score what is new or changed in `archive`, write a report under `out`, and return its summary.

    The keywords are the flags of `iqa-dask audit`. Limits in `fail_on` that were passed are under "breaches".
    """
    return run(prepare(archive, out=out, reference=reference, **keywords))[0]


@dataclass(frozen=True)
class Request:
    scoring: score.Request
    history: History
    verify: float
    keep: int


def prepare(archive: Where, *, out: Where, verify: float | str = 0, keep: int = KEEP, **keywords: Any) -> Request:
    if keep < 1:
        raise UsageError(f"--keep must be at least 1, not {keep}.")
    share = _share(verify)
    scoring = score.prepare(archive, out=out, audit_counts=COUNTS, **keywords)
    if not share and any(limit.name == "corrupted" for limit in scoring.limits):
        log.warning("Without --verify no unchanged file is read again, so the limit on corrupted can find little.")
    return Request(scoring, History(scoring.job.settings.out(out)), share, keep)


def run(request: Request) -> tuple[dict[str, Any], score.Outcome]:
    started, verification = datetime.now(UTC), _Verification(request.verify)
    with request.scoring.job.writing() as job:
        previous = request.history.previous()
        state, table = job.run(verification.choose)
        grades = grade(table, request.scoring.calibration, request.scoring.poor_below)

        files = changes.snapshot(table, job.corpus.rows["image_path"], job.corpus.rows["image_stamp"], grades)
        before = request.history.files(previous["run"]) if previous else None
        known = files[:0] if before is None else before.filter(selected(before["image"], job.settings.selection))
        if litter := job.corpus.litter:  # what is no longer looked at has not been removed
            known = known.filter(mapped(lambda name: not litter.kind(name), pa.bool_(), known["image"]))
        files = changes.with_unseen(files, known)
        duplicates = changes.duplicates(files)
        findings = pa.concat_tables(
            [changes.changes(files, known, grades.threshold is not None), changes.duplicate_findings(duplicates)]
        )

        tally = score.counted_rows(table, grades) | dict.fromkeys(COUNTS, 0) | counts(findings["finding"])
        tally |= {"scored": job.scored, "verified": verification.count}
        outcome = score.Outcome.of(request.scoring, table, grades, tally)
        summary = _summary(History.name(state.plan.run, started), started, state.plan.source, tally, grades)
        summary |= {
            "previous": previous["run"] if previous and before is not None else None,
            "breaches": outcome.breaches,
        }
        summary["wasted_bytes"] = int(numbers(duplicates["wasted"]).sum())
        summary["trend"] = [*(previous["trend"] if previous else ()), _point(summary)][-request.keep :]

        page = report_page(job, state, table, grades, Comparison(summary, findings, duplicates))
        listed = b"".join(encode(pa.concat_tables([_standing(table, grades), findings]), ".csv"))
        job.confirm()
        request.history.record(summary, files, {history.REPORT: page, history.FINDINGS: listed})
        if not summary["finished"]:
            raise _unfinished(table, request.history.folder(summary["run"]) / history.REPORT)
        request.history.prune([point["run"] for point in summary["trend"]])
    return summary, outcome


class _Verification:
    """Chooses a share of the unchanged files to be read again, longest unchecked first."""

    def __init__(self, share: float) -> None:
        self._share, self.count = share, 0

    def choose(self, state: State) -> Array:
        chosen = np.zeros(len(state.needs), bool)
        unchanged = (state.needs == 0) & valid(state.column("sha256")) & (state.first_alike == np.arange(len(chosen)))
        rows = np.flatnonzero(unchanged)
        self.count = math.ceil(round(self._share * len(rows), 6))
        oldest_first = np.argsort(numbers(state.column("checked", "sha256"), 0)[rows], kind="stable")
        chosen[rows[oldest_first[: self.count]]] = True
        return chosen


def _summary(run: str, started: datetime, source: str, tally: Mapping[str, int], grades: Grades) -> dict[str, Any]:
    return {
        "format_version": history.FORMAT_VERSION,
        "iqa_dask_version": __version__,
        "run": run,
        "started": started.isoformat(timespec="seconds"),
        "source": source,
        "finished": not tally["unavailable"],
        "counts": tally,
        "score": finite({"name": grades.label, "poor_below": grades.threshold, **distribution(grades.values)}),
    }


def _point(summary: Mapping[str, Any]) -> dict[str, Any]:
    figures = {name: summary["counts"][name] for name in ("total", "poor", "damaged")}
    return {"run": summary["run"], "started": summary["started"], "median": summary["score"]["median"], **figures}


def _standing(table: pa.Table, grades: Grades) -> pa.Table:
    """The findings that hold for as long as the file stays as it is."""
    rows = table.select(["image"]).append_column("score", pa.array(grades.values))
    failed = (changes.finding(status, rows, among(table["status"], status), table["reason"]) for status in STATUSES[1:])
    return pa.concat_tables([*failed, changes.finding("poor", rows, grades.poor, causes(table))])


def _share(written: float | str) -> float:
    try:
        text = str(written).strip()
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise UsageError(f"--verify takes a share from 0 to 1, such as 0.1 or 10%, not '{written}'.")
    return share


def _unfinished(table: pa.Table, report: Location) -> UnfinishedError:
    rows = table.filter(among(table["status"], "unavailable"))
    return UnfinishedError(
        f"The audit is not finished, since {counted(len(rows), 'file')} could not be read; {report} has it so far. "
        f"The first is {rows['image'][0]}: {rows['reason'][0]}"
    )
