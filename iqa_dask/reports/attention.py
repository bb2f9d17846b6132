"""What needs attention, in a few plain sentences. The gravest comes first."""

from collections.abc import Mapping
from typing import Any

from iqa_dask.text import counted, in_bytes

_UNSCORED = ("unsupported", "missing", "unpaired", "mismatched", "too_large", "crashed")


def attention(counts: Mapping[str, int], audit: Mapping[str, Any] | None, is_graded: bool) -> list[str]:
    compared = bool(audit and audit["previous"])

    def say(count: int, one: str, many: str, rest: str) -> list[str]:
        return [f"{counted(count, one, many)} {rest}."] * bool(count)

    newly = counts["newly_damaged"] if compared else 0
    since = f", {newly:,} of them since" if newly < counts["damaged"] else ", new since"
    sentences = [
        *say(counts["unavailable"], "file", "files", "could not be read because the storage failed; run the job again"),
        *say(
            counts.get("corrupted", 0),
            "file",
            "files",
            "changed under an unchanged size and date, which suggests corruption",
        ),
        *say(counts["damaged"], "file is", "files are", "damaged" + f"{since} the last audit" * bool(newly)),
        *say(counts.get("worse", 0), "image was", "images were", "replaced by a worse version"),
        *say(counts.get("removed", 0), "file has", "files have", "gone since the last audit"),
        *say(counts["poor"], "image looks", "images look", f"poor ({counts['poor'] / max(counts['total'], 1):.1%})"),
        *say(sum(counts[status] for status in _UNSCORED), "other file", "other files", "could not be scored"),
    ]
    if not is_graded:
        sentences.append("No image was judged poor or good, since these scores have no opinion scale.")
    sentences = sentences or ["Nothing needs attention."]
    if audit:
        sentences += say(
            counts["duplicate"], "exact duplicate wastes", "exact duplicates waste", in_bytes(audit["wasted_bytes"])
        )
        changes = [f"{counts[kind]:,} {kind}" for kind in ("new", "changed", "moved", "removed") if counts[kind]]
        told = (
            f"Since the last audit: {', '.join(changes)}." if changes else "No file has changed since the last audit."
        )
        sentences.append(told if compared else "There is no earlier audit to compare with.")
    return sentences
