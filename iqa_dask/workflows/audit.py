"""`audit`: the scoring job, compared with what the last one remembered."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Unpack

from iqa_dask import __version__
from iqa_dask.audits import findings as kinds
from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.comparison import Comparison, Occasion
from iqa_dask.audits.duplicates import groups
from iqa_dask.audits.duplicates.groups import Duplicates
from iqa_dask.audits.findings import Findings
from iqa_dask.audits.history import (
    CONFIRMED,
    DUPLICATES,
    FILES,
    FINDINGS,
    FORMAT_VERSION,
    LISTED,
    MASTERS,
    REPORT,
    History,
)
from iqa_dask.audits.places import Place
from iqa_dask.audits.sightings import files_seen, masters_seen
from iqa_dask.audits.verification import Verification
from iqa_dask.corpus.corpus import Corpus
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.results.export import as_csv
from iqa_dask.results.grades import Grades
from iqa_dask.results.state import State
from iqa_dask.storage.database import Table
from iqa_dask.storage.location import Where
from iqa_dask.text import finite
from iqa_dask.workflows import score
from iqa_dask.workflows.duplicates import find_duplicates
from iqa_dask.workflows.job import Job
from iqa_dask.workflows.keywords import AuditKeywords, showing_keywords
from iqa_dask.workflows.outcome import Verdict, counted_rows, models_of
from iqa_dask.workflows.report import AuditParts, report_page

_FINDINGS_COUNTED = (*kinds.COPIES, *kinds.STANDING, *kinds.CHANGES)
COUNTS = ("scored", "verified", "archived", "unseen", *_FINDINGS_COUNTED)
KEEP = 52
_FIRST_WITH_HASHES = 3
_FORGOTTEN = (
    "What the last audit remembered is lost, so corruption that stood or is new cannot be told; "
    "see its findings.csv under runs/. The next audit goes on from this one."
)
log = logging.getLogger(__name__)


@showing_keywords
def audit(
    archive: Where, *, out: Where, reference: Where | None = None, **keywords: Unpack[AuditKeywords]
) -> dict[str, Any]:
    """Score what is new or changed in `archive`, write a report under `out`, and return its summary.

    The keywords are the flags of `iqa-dask audit`. Limits in `fail_on` that were passed are under "breaches".
    """
    with prepared(archive, out=out, reference=reference, **keywords) as request:
        return run(request)[0]


@dataclass(frozen=True)
class Request:
    scoring: score.Request
    history: History
    verify: float
    keep: int


@contextmanager
def prepared(
    archive: Where, *, out: Where, verify: float | str = 0, keep: int = KEEP, **keywords: Any
) -> Iterator[Request]:
    if keep < 1:
        raise UsageError(f"--keep must be at least 1, not {keep}.")
    share = _share(verify)
    with score.prepared(archive, out=out, audit_counts=COUNTS, **keywords) as scoring:
        if not share and any(limit.name.endswith("corrupted") for limit in scoring.limits):
            log.warning("Without --verify no unchanged file is read again, so the limit on corrupted can find little.")
        yield Request(scoring, History(scoring.job.settings.out(out)), share, keep)


def run(request: Request) -> tuple[dict[str, Any], Verdict]:
    started, history = datetime.now(UTC), request.history
    with request.scoring.job.writing() as job:
        database, previous = job.corpus.database, history.previous()
        remembered = history.baseline(database, previous, FILES)
        old_files = remembered or Baseline.empty(database)
        old_masters = history.baseline(database, previous, MASTERS) or Baseline.empty(database)
        verification = Verification(request.verify, old_files, old_masters)

        if previous and previous["format_version"] < _FIRST_WITH_HASHES:
            log.warning("This audit reads every image once more, to hash it for finding near duplicates.")
        state = job.run(verification.choose)
        grades = Grades(state)

        name, earlier = History.name(state.plan.run, started), previous["trend"] if previous else []
        kept_runs = [*(point["run"] for point in earlier), name][-request.keep :]
        occasion = Occasion(name, started.date().isoformat(), kept_runs[0], grades.standard.identity)
        files, masters = _compared(job.corpus, state, grades, old_files, old_masters, occasion)
        duplicates = find_duplicates(job, state, files.present, history.table(database, previous, CONFIRMED))
        findings = _findings(job, grades, files, masters, duplicates, is_baseline=remembered is None)

        tally = _counts(job, state, grades, files, findings) | {"verified": verification.count(state)}
        verdict = Verdict.of(state, grades, job.faults, request.scoring.limits, tally)
        if previous and remembered is None and not verdict.problem:
            verdict = replace(verdict, problem=_FORGOTTEN)
        summary = _summary(name, started, job, state, tally, grades)
        summary["previous"] = previous["run"] if previous and remembered else None
        summary["breaches"] = verdict.breaches
        summary["wasted_bytes"] = duplicates.wasted_bytes
        # Earlier releases did not record the scale of a point, and the baseline knows that of the last.
        earlier = [{"scale": old_files.identity} | point for point in earlier]
        summary["trend"] = [*earlier, _point(summary, occasion.identity)][-request.keep :]
        summary["has_new_scale"] = remembered is not None and not files.has_same_scale

        page = report_page(job, state, grades, tally, AuditParts(summary, findings, duplicates))
        tables = {
            FINDINGS: _csv(findings.table, kinds.IN_CSV.names),
            DUPLICATES: _csv(duplicates.table, groups.COLUMNS),
        }
        job.confirm()
        if job.faults.outage:
            history.record(summary, page, tables)
            report = history.folder(name) / REPORT
            raise UnfinishedError(f"The audit is not finished, and {report} has it so far: {job.faults.outage}")
        history.remember(name, FILES, files.next_baseline())
        history.remember(name, MASTERS, masters.next_baseline())
        history.remember(name, LISTED, findings.table)
        history.remember(name, CONFIRMED, duplicates.verdicts)
        history.record(summary, page, tables)
        history.prune(kept_runs)
    return summary, verdict


def _csv(table: Table, titles: Sequence[str]) -> Path:
    with (draft := table.database.new_file()).open("wb") as file:
        file.writelines(as_csv(table.slice(0, 0, titles).schema, table.slices(titles)))
    return draft


def _compared(
    corpus: Corpus, state: State, grades: Grades, files: Baseline, masters: Baseline, occasion: Occasion
) -> tuple[Comparison, Comparison]:
    """Masters are seen only through their copies, so none is ever taken to have gone."""
    unlisted = corpus.database.keep(
        "unlisted", f"SELECT image AS folder FROM {corpus.rows} WHERE ends_with(image, '/')"
    )
    of_files = Comparison(files_seen(corpus, grades), files, unlisted, corpus.is_in_scope, occasion)
    files.table.drop()
    return of_files, Comparison(masters_seen(corpus, state), masters, unlisted, lambda name: False, occasion)


def _findings(
    job: Job, grades: Grades, files: Comparison, masters: Comparison, duplicates: Duplicates, is_baseline: bool
) -> Findings:
    """The gravest first."""
    findings = Findings(job.corpus.database)
    findings.add_vanished(files)
    findings.add_corruption(files)
    findings.add_corruption(masters, of_masters=True)
    findings.add_failures(files, grades, is_outage=bool(job.faults.outage))
    if not is_baseline:
        findings.add_changes(files, is_graded=grades.standard.threshold is not None)
    findings.add_duplicates(duplicates.table)
    return findings


def _counts(job: Job, state: State, grades: Grades, files: Comparison, findings: Findings) -> dict[str, int]:
    database, found = state.database, findings.counts()
    return (
        counted_rows(state, grades)
        | {name: found.get(name, 0) for name in _FINDINGS_COUNTED}
        | {
            "scored": job.scored,
            "archived": database.value(f"SELECT count(*) FROM {job.corpus.rows} WHERE archived"),
            "unseen": database.value(f"SELECT count(*) FROM {files.absent} WHERE is_in_scope AND NOT is_in_sight"),
            # Also in a first audit, where they are no findings.
            "new": database.value(f"SELECT count(*) FROM {files.present} WHERE NOT was_known"),
        }
    )


def _summary(
    run: str, started: datetime, job: Job, state: State, tally: Mapping[str, int], grades: Grades
) -> dict[str, Any]:
    oldest = state.database.value(
        f"SELECT min(checked) FROM {state.table} POSITIONAL JOIN {job.corpus.rows} WHERE archived IS NOT TRUE"
    )
    oldest_read = None if oldest is None else datetime.fromtimestamp(oldest / 1000, UTC).isoformat(timespec="seconds")
    return {
        "format_version": FORMAT_VERSION,
        "iqa_dask_version": __version__,
        "run": run,
        "started": started.isoformat(timespec="seconds"),
        "source": state.plan.source,
        "places": {side: asdict(place) for side, place in Place.of(job.corpus.reader).items()},
        "finished": not job.faults.outage,
        "counts": tally,
        "skipped": dict(job.corpus.skipped),
        "not_judged": grades.other_kinds,
        "models": models_of(state),
        "oldest_read": oldest_read,
        "score": finite(
            {"name": grades.standard.label, "poor_below": grades.standard.threshold, **grades.distribution}
        ),
    }


def _point(summary: Mapping[str, Any], scale: str) -> dict[str, Any]:
    figures = {name: summary["counts"][name] for name in ("total", "poor", "damaged")}
    figures |= {"median": summary["score"]["median"], "scale": scale}
    return {"run": summary["run"], "started": summary["started"], **figures}


def _share(written: float | str) -> float:
    try:
        text = str(written).strip()
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise UsageError(f"--verify takes a share from 0 to 1, such as 0.1 or 10%, not '{written}'.")
    return share
