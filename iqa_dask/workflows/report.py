"""Gathers what the page of an audit or a scoring job shows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from iqa_dask.audits.duplicates.groups import Duplicates
from iqa_dask.audits.findings import CHANGES, STANDING, Findings
from iqa_dask.audits.places import Place
from iqa_dask.metrics.base import Metric, in_words
from iqa_dask.reports.findings import SHOWN, Listing, findings_page
from iqa_dask.reports.rate_plot import rate_plot
from iqa_dask.results.grades import Grades
from iqa_dask.results.grouping import Grouping
from iqa_dask.results.groups import Groups
from iqa_dask.results.state import State
from iqa_dask.results.summary import score_distributions
from iqa_dask.results.table import Results
from iqa_dask.text import printable
from iqa_dask.workflows.job import Job
from iqa_dask.workflows.report_pictures import pictures_of

_PHOTOGRAPHS, _PAIRS, _FOLDERS, _BARS, _GROUPS = 48, 24, 25, 20, 60
_DUPLICATES, _MEMBERS = 30, 6  # groups, and files of each
_LONGEST_PATH = 1000


@dataclass(frozen=True)
class AuditParts:
    """What an audit adds to the page."""

    summary: Mapping[str, Any]
    findings: Findings
    duplicates: Duplicates


def report_page(
    job: Job, state: State, grades: Grades, counts: Mapping[str, int], audit: AuditParts | None = None
) -> bytes:
    paired = any(metric.needs_reference for metric in state.plan.metrics if metric.name == grades.standard.metric)
    worst = [(row, _deciding_metric(job, state, row)) for row in grades.worst(_PAIRS if paired else _PHOTOGRAPHS)]
    members = audit.duplicates.most_wasteful(_DUPLICATES, _MEMBERS) if audit else []
    pictures, thumbnails = pictures_of(job, state, worst, [member["row"] for member in members])
    place = Place.of(job.corpus.reader).get("image")
    cards = [
        row
        | {"scores": {name: row[column] for name, column in state.score_columns.items()}, "pictures": parts}
        | {"metric": metric.info.name, "words": in_words(metric.attributes, row["grade"]), **_whereabouts(place, row)}
        for (row, metric), parts in zip(worst, pictures, strict=True)
    ]
    shown = [
        member | {"thumbnail": thumbnail, **_whereabouts(place, member)}
        for member, thumbnail in zip(members, thumbnails, strict=True)
    ]
    groups = [{"members": list(group)} for _, group in groupby(shown, lambda member: member["group"])]
    return findings_page(
        source=state.plan.source,
        counts=counts,
        grades=grades,
        paired=paired,
        cards=cards,
        ranked=grades.distribution["n"],
        settings=_settings(state) if paired else None,
        bars=_bars(state, grades),
        failed=_failed(state),
        metrics=score_distributions(state),
        folders=_worst_folders(state, grades),
        audit=audit.summary if audit else None,
        standing=_some_of_each(audit.findings, STANDING) if audit else None,
        changes=_some_of_each(audit.findings, _CHANGES_SHOWN) if audit else None,
        duplicates=Listing(groups, audit.duplicates.groups) if audit else None,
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
        f"""SELECT regexp_replace(image, '/?[^/]*$', '') AS folder, count(*) AS images, count(*) OVER () AS folders,
            count(*) FILTER (poor) AS poor_images, count(*) FILTER (status = 'damaged') AS damaged,
            avg(grade) FILTER (isfinite(grade)) AS mean
        FROM {grades.rows} GROUP BY folder
        ORDER BY poor_images + damaged DESC, {"mean" if grades.standard.higher_is_better else "mean DESC"}, folder
        LIMIT $most""",
        most=_FOLDERS,
    )
    return folders if len(folders) > 1 else []


def _whereabouts(place: Place | None, row: Mapping[str, Any]) -> dict[str, str]:
    """Its `path` for a list and its `link`. A path that a line of text cannot hold exactly is left out."""
    if place is None:
        return {"path": "", "link": ""}
    file = place.file(row["image"])
    link = Path(file.path).as_uri() if file.is_local else quote(file.url, safe=":/?=&", errors="surrogateescape")
    is_plain = printable(file.url) == file.url and len(file.url) < _LONGEST_PATH
    return {"path": file.url if is_plain else "", "link": link if len(link) < 3 * _LONGEST_PATH else ""}


def _deciding_metric(job: Job, state: State, row: Mapping[str, Any]) -> Metric:
    """The one that gave this row its grade."""
    standard, columns = state.plan.standard, state.score_columns
    scores = {name: row[columns[name]] for name in standard.curves}
    opinions = {name: standard.opinions(name, score) for name, score in scores.items() if score is not None}
    name = min(
        (name for name in opinions if not math.isnan(opinions[name])), key=opinions.__getitem__, default=standard.metric
    )
    return next(metric for metric in job.metrics if metric.info.name == name)


def _settings(state: State) -> dict[str, Any] | None:
    """By what seems to tell the encoder's settings apart, or by format where that makes too many groups."""
    results, standard = Results(state), state.plan.standard
    for by in ((), ("format",)):
        if len(groups := Groups(results, Grouping(results.schema, by))) <= _GROUPS:
            summary = groups.summary()
            threshold = None if standard.curves else standard.threshold
            is_higher = summary["metrics"][standard.metric] == "higher"
            return summary | {"plot": rate_plot(summary["groups"], standard.metric, is_higher, threshold)}
    return None
