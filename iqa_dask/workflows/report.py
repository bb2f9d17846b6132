"""Gathers what the page of an audit or a scoring job shows, and has the workers make its pictures."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iqa_dask.audits.duplicates import Duplicates
from iqa_dask.audits.findings import CHANGES, STANDING, Findings
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.metrics.base import Metric
from iqa_dask.reports.findings import SHOWN, Listing, findings_page
from iqa_dask.results.grades import Grades
from iqa_dask.results.state import State
from iqa_dask.results.summary import score_distributions
from iqa_dask.workflows.job import Job

_PHOTOGRAPHS, _PAIRS, _FOLDERS, _DUPLICATES, _BARS = 48, 24, 25, 100, 20


@dataclass(frozen=True)
class AuditParts:
    """What an audit adds to the page."""

    summary: Mapping[str, Any]
    findings: Findings
    duplicates: Duplicates


def report_page(
    job: Job, state: State, grades: Grades, counts: Mapping[str, int], audit: AuditParts | None = None
) -> bytes:
    metric = next(metric for metric in job.metrics if metric.info.name == grades.standard.metric)
    paired = metric.info.needs_reference
    worst = grades.worst(_PAIRS if paired else _PHOTOGRAPHS)
    scores = state.score_columns
    cards = [
        row | {name: row[column] for name, column in scores.items()} | {"pictures": pictures}
        for row, pictures in zip(worst, _pictures(job, state, metric, worst), strict=True)
    ]
    return findings_page(
        source=state.plan.source,
        counts=counts,
        grades=grades,
        paired=paired,
        cards=cards,
        bars=_bars(state, grades),
        failed=_failed(state),
        metrics=score_distributions(state),
        folders=_worst_folders(state, grades),
        audit=audit.summary if audit else None,
        standing=_some_of_each(audit.findings, STANDING) if audit else None,
        changes=_some_of_each(audit.findings, _CHANGES_SHOWN) if audit else None,
        duplicates=Listing(audit.duplicates.most_wasteful(_DUPLICATES), audit.duplicates.groups) if audit else None,
    )


_CHANGES_SHOWN = [kind for kind in CHANGES if kind.removeprefix("newly_") not in STANDING]


def _failed(state: State) -> Listing:
    rows = state.database.rows(
        f"""SELECT image, status, reason FROM {state.table} WHERE status <> 'ok'
        ORDER BY status <> 'damaged', row LIMIT $most""",
        most=SHOWN,
    )
    return Listing(rows, state.count("status <> 'ok'"))


def _some_of_each(findings: Findings, kinds: Sequence[str]) -> Listing:
    """So that a flood of new files hides no other. A graver finding stands for `changed` too."""
    table = findings.table
    of_kind = f"""FROM {table} WHERE finding = $kind AND NOT (finding = 'changed' AND image IN (
        SELECT image FROM {table} WHERE finding IN ('newly_corrupted', 'newly_damaged', 'worse')
    ))"""
    rows, total, occurring = [], 0, findings.counts()
    for kind in (kind for kind in kinds if kind in occurring):
        rows += table.database.rows(f"{of_kind} ORDER BY rowid LIMIT $most", kind=kind, most=SHOWN // 4)
        total += table.database.value(f"SELECT count(*) {of_kind}", kind=kind)
    return Listing(rows, total)


def _bars(state: State, grades: Grades) -> list[dict[str, Any]]:
    """A histogram of the grades."""
    finite = f"FROM {grades.rows} WHERE isfinite(grade)"
    (ends,) = state.database.rows(f"SELECT min(grade) AS low, max(grade) AS high {finite}")
    if ends["low"] is None:
        return []
    low, high = (0, 100) if grades.standard.threshold is not None else (ends["low"], ends["high"])
    if low == high:
        low, high = low - 0.5, high + 0.5
    width = (high - low) / _BARS
    found = state.database.rows(
        f"""SELECT least(greatest(floor((grade - $low) / $width), 0), $last) AS bar, count(*) AS count
        {finite} GROUP BY bar""",
        low=low,
        width=width,
        last=_BARS - 1,
    )
    heights = {int(one["bar"]): one["count"] for one in found}
    limit = -math.inf if grades.standard.threshold is None else grades.standard.threshold
    return [
        {
            "low": low + bar * width,
            "high": low + (bar + 1) * width,
            "count": heights.get(bar, 0),
            "share": heights.get(bar, 0) / max(heights.values()),
            "poor": low + (bar + 0.5) * width < limit,
        }
        for bar in range(_BARS)
    ]


def _worst_folders(state: State, grades: Grades) -> list[dict[str, Any]]:
    folders = state.database.rows(
        f"""SELECT regexp_replace(image, '/?[^/]*$', '') AS folder, count(*) AS images,
            count(*) FILTER (poor) AS poor_images, count(*) FILTER (status = 'damaged') AS damaged,
            avg(grade) FILTER (isfinite(grade)) AS mean
        FROM {grades.rows} GROUP BY folder
        ORDER BY poor_images + damaged DESC, {"mean" if grades.standard.higher_is_better else "mean DESC"}, folder
        LIMIT $most""",
        most=_FOLDERS,
    )
    return folders if len(folders) > 1 else []


def _pictures(job: Job, state: State, metric: Metric, shown: list[dict[str, Any]]) -> list[dict[str, bytes]]:
    """For each row, its pictures by part. The cache is named by content, and keeps what the last page showed."""
    numbers = [row["row"] for row in shown]
    rows = job.corpus.rows.take(numbers).to_pylist()
    keys = state.plan.rows.take(numbers).select(["files", "state"]).to_pylist()
    names = [_picture_names(metric, row, str(key).encode()) for row, key in zip(shown, keys, strict=True)]
    wanted = {name for parts in names for name in parts.values()}
    cache = job.folder.location / "thumbnails" if job.folder else None
    cached = set(cache.names()) if cache else set()
    hits = sorted(cached & wanted)
    found = dict(zip(hits, cache.read_all(hits), strict=True)) if cache else {}

    missing = {
        str(parts): (row, parts)
        for row, parts in zip(rows, names, strict=True)
        if set(parts.values()) - cached and not row["archived"]
    }
    if missing:
        from iqa_dask.engine.previews import make_previews

        calls = ((job.corpus.reader, job.settings.rules, metric, *one) for one in missing.values())
        job.cluster().each(make_previews, calls, found.update)
    if cache:
        cache.write_all({name: data for name, data in found.items() if name not in cached})
        cache.delete_all(cached - wanted)
    return [{part: found[name] for part, name in parts.items() if name in found} for parts in names]


def _picture_names(metric: Metric, row: Mapping[str, Any], key: bytes) -> dict[str, str]:
    """`key` stands in where a content has no hash."""
    contents = {"image": (row["sha256"] or key) + _decoder_of(row["image"])}
    if metric.info.needs_reference:
        contents["reference"] = (row["reference_sha256"] or key + b"reference") + _decoder_of(row["reference"])
        contents["map"] = contents["image"] + contents["reference"] + metric.key.encode()
    return {part: f"{hashlib.sha256(content).hexdigest()[:32]}.jpg" for part, content in contents.items()}


def _decoder_of(name: str) -> bytes:
    """So that a picture is made again when its pixels change."""
    format = EXTENSIONS.get(extension_of(name))
    return b"" if format is None or format.as_first_released else format.condition.encode()
