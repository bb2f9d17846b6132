"""What needs attention, in a few plain sentences. The gravest comes first."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from iqa_dask.text import counted, in_bytes

_UNSCORED = ("unsupported", "missing", "unpaired", "mismatched", "too_large", "crashed")


def attention(counts: Mapping[str, int], audit: Mapping[str, Any] | None, is_graded: bool) -> list[str]:
    tally = Counter(counts)  # a scoring job has no findings
    sentences = list(_troubles(tally, audit))
    if not is_graded:
        sentences.append("No image was judged poor or good, since these scores have no opinion scale.")
    return [*(sentences or ["Nothing needs attention."]), *(_remarks(tally, audit) if audit else ())]


def kinds_not_judged(counts: Mapping[str, int]) -> list[str]:
    kinds = ", ".join(counted(count, kind) for kind, count in counts.items())
    return [f"Not photographs, and so not judged: {kinds}."] if counts else []


def _troubles(counts: Counter[str], audit: Mapping[str, Any] | None) -> Iterator[str]:
    is_compared = bool(audit and audit["previous"])

    def how_new(kind: str) -> str:
        newly = counts[f"newly_{kind}"] if is_compared else 0
        if not newly:
            return ""
        return ", new since the last audit" if newly >= counts[kind] else f", {newly:,} of them since the last audit"

    known = counts["removed"] + counts["total"] - counts["new"]
    if 2 * counts["removed"] > known:
        yield f"Most of the archive has vanished: {counts['removed']:,} of {known:,} files. Is a disk not mounted?"
    if counts["vanished"]:
        folders = counted(counts["vanished"], "whole folder has", "whole folders have")
        yield f"{folders} vanished. Is a disk not mounted?"
    if audit and not audit["finished"]:
        yield "The storage failed, so this audit is not finished; run it again."
    elif counts["unavailable"] and not audit:
        yield f"{counted(counts['unavailable'], 'file')} could not be read; see the reasons."
    if counts["unseen"]:
        yield f"{counted(counts['unseen'], 'file was', 'files were')} not checked, in folders that cannot be listed."
    if counts["corrupted"]:
        cause = "changed under an unchanged size and date"
        yield f"{counted(counts['corrupted'], 'file is', 'files are')} corrupted ({cause}){how_new('corrupted')}."
    if counts["unreadable"]:
        yield f"{counted(counts['unreadable'], 'file')} cannot be read, though others can{how_new('unreadable')}."
    if counts["damaged"]:
        yield f"{counted(counts['damaged'], 'file is', 'files are')} damaged{how_new('damaged')}."
    if counts["worse"]:
        yield f"{counted(counts['worse'], 'image was', 'images were')} replaced by a worse version."
    if counts["removed"]:
        yield f"{counted(counts['removed'], 'file has', 'files have')} gone since the last audit."
    if counts["poor"]:
        yield f"{counted(counts['poor'], 'image looks', 'images look')} poor ({counts['poor'] / counts['total']:.1%})."
    if unscored := sum(counts[status] for status in _UNSCORED):
        yield f"{counted(unscored, 'other file')} could not be scored."


def _remarks(counts: Counter[str], audit: Mapping[str, Any]) -> Iterator[str]:
    if counts["archived"]:
        yield f"{counted(counts['archived'], 'object is', 'objects are')} in cold storage, and cannot be verified."
    copies = {"exact duplicate": counts["duplicate"], "near duplicate": counts["near_duplicate"]}
    if any(copies.values()):
        named = " and ".join(counted(count, kind) for kind, count in copies.items() if count)
        yield f"{named} {'wastes' if sum(copies.values()) == 1 else 'waste'} {in_bytes(audit['wasted_bytes'])}."
    kinds = ("new", "changed", "moved", "removed", "returned", "restored")
    if not audit["previous"]:
        yield "There is no earlier audit to compare with."
    elif changes := [f"{counts[kind]:,} {kind}" for kind in kinds if counts[kind]]:
        yield f"Since the last audit: {', '.join(changes)}."
    else:
        yield "No file has changed since the last audit."
    if audit["has_new_scale"]:
        yield "The metric or its model has changed, so scores are not compared with those of earlier audits."
    if audit["oldest_read"]:
        days = (datetime.fromisoformat(audit["started"]) - datetime.fromisoformat(audit["oldest_read"])).days
        age = counted(days, "day") if days > 0 else "less than a day"
        yield f"The least recently verified file was read {age} ago."
