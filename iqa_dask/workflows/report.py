"""Gathers what the page of an audit or a scoring job shows, and has the workers make its pictures."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.reports.findings import SHOWN, Listing, findings_page
from iqa_dask.results.changes import CHANGES
from iqa_dask.results.grades import Grades, causes
from iqa_dask.results.state import State
from iqa_dask.results.summary import distribution, status_counts
from iqa_dask.results.table import metrics_of
from iqa_dask.tables import among, attributes, mask, numbers
from iqa_dask.workflows.job import Job

_PHOTOGRAPHS, _PAIRS, _FOLDERS, _DUPLICATES = 48, 24, 25, 100


@dataclass(frozen=True)
class Comparison:
    """What an audit adds to the page."""

    summary: Mapping[str, Any]
    findings: pa.Table
    duplicates: pa.Table


def report_page(job: Job, state: State, table: pa.Table, grades: Grades, audit: Comparison | None = None) -> bytes:
    metrics = metrics_of(table)
    paired = next(metric for metric in job.metrics if metric.info.name == grades.metric).info.needs_reference
    worst = grades.worst(_PAIRS if paired else _PHOTOGRAPHS)
    shown = table.select(["image", "reference", "width", "height", *metrics]).append_column("causes", causes(table))
    cards = [
        row | {"grade": grades.values[index], "poor": grades.poor[index], "pictures": pictures}
        for row, index, pictures in zip(
            shown.take(worst).to_pylist(), worst, _pictures(job, state, grades, worst), strict=True
        )
    ]
    failed = table.select(["image", "status", "reason"]).filter(~among(table["status"], "ok"))
    failed = failed.take(np.argsort(~among(failed["status"], "damaged"), kind="stable"))
    return findings_page(
        source=attributes(table.schema)["source"],
        counts=audit.summary["counts"]
        if audit
        else {"total": len(table), "poor": int(grades.poor.sum()), **status_counts(table)},
        grades=grades,
        paired=paired,
        cards=cards,
        failed=Listing.of(failed),
        metrics={name: about | distribution(numbers(table[name])) for name, about in metrics.items()},
        folders=_worst_folders(table, grades),
        audit=audit.summary if audit else None,
        changes=_changes(audit.findings) if audit else None,
        duplicates=_duplicates(audit.duplicates) if audit else None,
    )


def _changes(findings: pa.Table) -> Listing:
    """Some of each kind, so that a flood of new files hides no other. A graver finding stands for `changed` too."""
    graver = findings["image"].filter(among(findings["finding"], "corrupted", "newly_damaged", "worse"))
    findings = findings.filter(~(among(findings["finding"], "changed") & mask(pc.is_in(findings["image"], graver))))
    kinds = [findings.filter(among(findings["finding"], kind)) for kind in CHANGES]
    return Listing([row for kind in kinds for row in kind[: SHOWN // 4].to_pylist()], sum(map(len, kinds)))


def _duplicates(groups: pa.Table) -> Listing:
    some = groups[:_DUPLICATES].append_column("count", pc.list_value_length(groups["images"][:_DUPLICATES]))
    return Listing(some.set_column(0, "images", pc.list_slice(some["images"], 0, 4)).to_pylist(), len(groups))


def _worst_folders(table: pa.Table, grades: Grades) -> list[dict[str, Any]]:
    columns = {
        "folder": pc.replace_substring_regex(table["image"], r"/?[^/]*$", "", max_replacements=1),
        "score": pa.array(grades.values, mask=~np.isfinite(grades.values)),
        "poor": grades.poor,
        "damaged": among(table["status"], "damaged"),
    }
    sums = [("score", "mean"), ("poor", "sum"), ("damaged", "sum"), ([], "count_all")]
    folders = pa.table(columns).group_by("folder", use_threads=False).aggregate(sums)
    folders = folders.append_column("bad", pc.add(folders["poor_sum"], folders["damaged_sum"]))
    order = [("bad", "descending"), ("score_mean", "ascending" if grades.higher_is_better else "descending")]
    return list(folders.sort_by(order)[:_FOLDERS].to_pylist()) if len(folders) > 1 else []


def _pictures(job: Job, state: State, grades: Grades, shown: Array) -> list[dict[str, bytes]]:
    """For each row, its pictures by part. The cache is named by content, and keeps what the last page showed."""
    metric = next(metric for metric in job.metrics if metric.info.name == grades.metric)
    hashes = {"image": "sha256", "reference": "reference_sha256"}
    known = {
        side: pc.coalesce(
            state.column(name).take(shown).cast(pa.binary()), state.plan.rows["key"].take(shown).cast(pa.binary())
        )
        for side, name in hashes.items()
    }

    def names_of(image: bytes, reference: bytes, row: Mapping[str, Any]) -> dict[str, str]:
        image, reference = image + _decoder_of(row["image"]), reference + _decoder_of(row["reference"] or "")
        contents = {"image": image}
        if metric.info.needs_reference:
            contents |= {
                "reference": reference if len(reference) >= 32 else reference + b"ref",
                "map": image + reference + metric.key.encode(),
            }
        return {part: f"{hashlib.sha256(content).hexdigest()[:32]}.jpg" for part, content in contents.items()}

    rows = job.corpus.rows.take(shown).to_pylist()
    names = list(map(names_of, known["image"].to_pylist(), known["reference"].to_pylist(), rows))
    wanted = {name for parts in names for name in parts.values()}
    cache = job.folder.location / "thumbnails" if job.folder else None
    cached = set(cache.names()) if cache else set()
    found = dict(zip(hits := sorted(cached & wanted), cache.read_all(hits), strict=True)) if cache else {}

    missing = {str(parts): (row, parts) for row, parts in zip(rows, names, strict=True) if set(parts.values()) - cached}
    if missing:
        from iqa_dask.engine.previews import make_previews

        calls = ((job.corpus.reader, job.settings.rules, metric, *one) for one in missing.values())
        job.cluster().each(make_previews, calls, found.update)
    if cache:
        cache.write_all({name: data for name, data in found.items() if name not in cached})
        cache.delete_all(cached - wanted)
    return [{part: found[name] for part, name in parts.items() if name in found} for parts in names]


def _decoder_of(name: str) -> bytes:
    """So that a picture is made again when its pixels change."""
    format = EXTENSIONS.get(extension_of(name))
    return b"" if format is None or format.as_first_released else format.condition.encode()
