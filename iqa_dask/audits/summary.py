"""The `summary.json` of an audit's run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from iqa_dask.audits.comparison import RunInfo
from iqa_dask.audits.findings import BY_NAME, Evidence
from iqa_dask.audits.findings_table import count_findings
from iqa_dask.audits.history import FORMAT_VERSION
from iqa_dask.database.connection import Table
from iqa_dask.job.run import Job
from iqa_dask.results.records import ARCHIVED
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.summary import ROW_COUNTS, count_other_kinds, count_rows, grade_distribution, model_names
from iqa_dask.text import finite
from iqa_dask.version import __version__

_OF_FILES = ("scored", "verified", "archived", "unseen", "other_files", "other_verified", "unguarded", "busy")
COUNTS = tuple(dict.fromkeys([*ROW_COUNTS, *_OF_FILES, *BY_NAME, "overlap_unchecked"]))
"""Those that every summary has, and that --fail-on may limit."""


def count_all(evidence: Evidence, findings: Table, scored: int, verified: int) -> dict[str, int]:
    rows, files, fixity = evidence.rows, evidence.files, evidence.fixity
    database = rows.database
    return {
        **count_rows(rows),
        **count_findings(findings),
        # A first audit counts its files as new, although that is no finding there.
        "new": database.fetch_value(f"SELECT count(*) FROM {files.present} WHERE NOT was_known"),
        "scored": scored,
        "archived": rows.count(f"archived OR contains(read_conditions, '{ARCHIVED}')") + fixity.archived,
        "unseen": database.fetch_value(f"SELECT count(*) FROM {files.absent} WHERE is_in_scope AND NOT is_in_sight"),
        "verified": verified,
        "other_files": fixity.guarded,
        "other_verified": fixity.verified,
        "unguarded": fixity.unguarded,
        "busy": fixity.busy,
        "overlap_unchecked": evidence.kinship.overlap.unchecked if evidence.kinship.overlap else 0,
    }


def describe_run(run: RunInfo, job: Job, evidence: Evidence) -> dict[str, Any]:
    """Make the part of the summary that depends neither on earlier runs nor on decisions."""
    rows, fixity = evidence.rows, evidence.fixity
    grading = rows.plan.grading
    return {
        "format_version": FORMAT_VERSION,
        "iqa_dask_version": __version__,
        "run": run.name,
        "started": run.started.isoformat(timespec="seconds"),
        "source": rows.plan.source,
        "places": {side: asdict(place) for side, place in rows.plan.places.items()},
        "finished": not job.faults.outage,
        "skipped": dict(job.corpus.skipped),
        "unguarded_bytes": fixity.unguarded_bytes,
        "not_judged": count_other_kinds(rows),
        "crops": evidence.kinship.crop_count,
        "not_looked_for": evidence.kinship.not_looked_for,
        "models": model_names(rows),
        "oldest_read": _oldest_read(rows, fixity.oldest_read),
        "score": finite({"name": grading.label, "poor_below": grading.threshold, **grade_distribution(rows)}),
    }


def extend_trend(
    trend: Sequence[Mapping[str, Any]], last_scale: str, summary: Mapping[str, Any], scale: str
) -> list[dict[str, Any]]:
    """Add this run's point to the trend. A scale is the identity of the grades, which compare only within one."""
    # Earlier releases did not record the scale of a point, and the baseline knows that of the last.
    earlier = [{"scale": last_scale, **point} for point in trend]
    point = {"run": summary["run"], "started": summary["started"]}
    point |= {name: summary["counts"][name] for name in ("total", "poor", "damaged")}
    point |= {"median": summary["score"]["median"], "scale": scale, "poor_below": summary["score"]["poor_below"]}
    return [*earlier, point]


def _oldest_read(rows: ScoredRows, of_other_files: int | None) -> str | None:
    query = f"SELECT least(min(checked), $other) FROM {rows.select('checked', 'archived')} WHERE archived IS NOT TRUE"
    if (milliseconds := rows.database.fetch_value(query, other=of_other_files)) is None:
        return None
    return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat(timespec="seconds")
