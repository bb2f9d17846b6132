"""What needs attention, in a few plain sentences. The gravest comes first."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from iqa_dask.audits.findings import FINDINGS, Finding
from iqa_dask.audits.kinship import CROPS
from iqa_dask.text import counted, in_bytes


def attention(counts: Mapping[str, int], audit: Mapping[str, Any] | None, is_graded: bool) -> list[str]:
    """Say what is wrong, and for an audit, given as its summary, what has changed."""
    tally = Counter(counts)  # a scoring job counts only statuses and `poor`
    sentences = [*_storage_troubles(tally, audit), *_finding_sentences(tally, bool(audit and audit["previous"]))]
    if not is_graded:
        sentences.append("No image was judged poor or good, since these scores have no opinion scale.")
    return [*(sentences or ["Nothing needs attention."]), *(_remarks(tally, audit) if audit else ())]


def doubts(counts: Counter[str], audit: Mapping[str, Any]) -> list[str]:
    """Say what an audit did not see, or did not look for."""
    return [*_storage_troubles(counts, audit), *_omissions(audit)]


def sentence_of(finding: Finding, count: int, total: int) -> str:
    """Say how many files have a finding."""
    if finding.predicate and finding.subjects != ("image", "images"):
        return (
            f"{counted(count, *finding.subjects)} {finding.predicate.format(share=count / max(total, 1), how_new='')}"
        )
    if finding.is_waste:
        return counted(count, *finding.subjects)
    return f"{counted(count, 'image is', 'images are')} {finding.name.replace('_', ' ')}."


def _omissions(audit: Mapping[str, Any]) -> Iterator[str]:
    if CROPS in audit.get("not_looked_for", ()):
        yield "Crops and similar pictures were not looked for, since photo's network did not run."


def _storage_troubles(counts: Counter[str], audit: Mapping[str, Any] | None) -> Iterator[str]:
    known = counts["removed"] + counts["total"] + counts["other_files"] - counts["new"]
    if 2 * counts["lost"] > known:
        yield f"Most of the archive has vanished: {counts['lost']:,} of {known:,} files. Is a disk not mounted?"
    if audit and not audit["finished"]:
        yield "The storage failed, so this audit is not finished; run it again."
    elif counts["unavailable"] and not audit:
        yield f"{counted(counts['unavailable'], 'file')} could not be read; see the reasons."
    if counts["unseen"]:
        yield f"{counted(counts['unseen'], 'file was', 'files were')} not checked, in folders that cannot be listed."
    if counts["overlap_unchecked"]:
        yield f"{counted(counts['overlap_unchecked'], 'image')} could not be checked for overlap."
    if counts["busy"]:
        yield f"{counted(counts['busy'], 'file was', 'files were')} being written, and so not checked."


def _finding_sentences(counts: Counter[str], is_compared: bool) -> Iterator[str]:
    names_by_sentence: dict[tuple[tuple[str, str], str], list[str]] = {}
    for finding in FINDINGS:
        if finding.predicate:
            names_by_sentence.setdefault((finding.subjects, finding.predicate), []).append(finding.name)
    for (subjects, predicate), names in names_by_sentence.items():
        if count := sum(counts[name] for name in names):
            newly = sum(counts[f"newly_{name}"] for name in names) if is_compared else 0
            ending = predicate.format(share=count / max(counts["total"], 1), how_new=_how_new(newly, count))
            yield f"{counted(count, *subjects)} {ending}"


def _how_new(newly: int, count: int) -> str:
    if not newly:
        return ""
    return ", new since the last audit" if newly >= count else f", {newly:,} of them since the last audit"


def _remarks(counts: Counter[str], audit: Mapping[str, Any]) -> Iterator[str]:
    if counts["archived"]:
        yield f"{counted(counts['archived'], 'object is', 'objects are')} in cold storage, and cannot be verified."
    if counts["unguarded"]:
        files = counted(counts["unguarded"], "file that is no image", "files that are no images")
        yield f"Nothing guards {files} ({in_bytes(audit['unguarded_bytes'])}); --other-files would."
    occurring = [finding for finding in FINDINGS if counts[finding.name]]
    if waste := [finding for finding in occurring if finding.is_waste]:
        copies = " and ".join(counted(counts[finding.name], *finding.subjects) for finding in waste)
        verb = "wastes" if sum(counts[finding.name] for finding in waste) == 1 else "waste"
        yield f"{copies} {verb} {in_bytes(audit['wasted_bytes'])}."
    if crops := audit.get("crops"):
        pictures = counted(
            crops,
            "picture is a cropped, bordered or straightened copy",
            "pictures are cropped, bordered or straightened copies",
        )
        yield f"{pictures}. That is no waste; see duplicates.csv."
    if audit.get("against") and not counts["overlap"] and not counts["overlap_unchecked"]:
        yield f"No image was found in {audit['against']} too."
    yield from _omissions(audit)
    if not audit["previous"]:
        yield "There is no earlier audit to compare with."
    elif changes := [f"{counts[finding.name]:,} {finding.name}" for finding in occurring if finding.is_in_digest]:
        yield f"Since the last audit: {', '.join(changes)}."
    else:
        yield "No file has changed since the last audit."
    if audit["has_new_scale"]:
        yield "The metric or its model has changed, so scores are not compared with those of earlier audits."
    if audit["oldest_read"]:
        days = (datetime.fromisoformat(audit["started"]) - datetime.fromisoformat(audit["oldest_read"])).days
        age = counted(days, "day") if days > 0 else "less than a day"
        yield f"The least recently verified file was read {age} ago."
