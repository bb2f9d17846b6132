"""The pictures of a report: made by the workers, and cached by the content that they show."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.metrics.base import Metric
from iqa_dask.results.state import State
from iqa_dask.workflows.job import Job

_DETAILS = ("reference_detail", "image_detail")
_MOST_BYTES = 6_000_000  # of all a page's pictures, which grow by a third when they are embedded


def pictures_of(
    job: Job, state: State, worst: Sequence[tuple[Mapping[str, Any], Metric]], others: Sequence[int]
) -> tuple[list[dict[str, bytes]], list[bytes | None]]:
    """The pictures by part of the worst rows, each given with the metric that graded it; and a thumbnail of other
    rows."""
    rows = state.table.take(others).select(["row", "image", "sha256"]).to_pylist()
    cards = _within_budget(_made(job, state, [*worst, *((row, None) for row in rows)]))
    return cards[: len(worst)], [parts.get("thumbnail") for parts in cards[len(worst) :]]


def _made(job: Job, state: State, shown: Sequence[tuple[Mapping[str, Any], Metric | None]]) -> list[dict[str, bytes]]:
    """The cache keeps what the last page showed."""
    numbers = [row["row"] for row, _ in shown]
    rows = job.corpus.rows.take(numbers).to_pylist()
    keys = state.plan.rows.take(numbers).select(["files", "state"]).to_pylist()
    names = [_picture_names(metric, row, str(key).encode()) for (row, metric), key in zip(shown, keys, strict=True)]
    wanted = {name for parts in names for name in parts.values()}
    cache = job.folder.location / "thumbnails" if job.folder else None
    cached = set(cache.names()) if cache else set()
    hits = sorted(cached & wanted)
    found = dict(zip(hits, cache.read_all(hits), strict=True)) if cache else {}

    missing = {
        str(parts): (metric, row, parts)
        for (_, metric), row, parts in zip(shown, rows, names, strict=True)
        if set(parts.values()) - cached and not row["archived"]
    }
    if missing:
        from iqa_dask.engine.previews import make_previews

        calls = ((job.corpus.reader, job.settings.rules, *one) for one in missing.values())
        job.cluster().each(make_previews, calls, found.update)
    if cache:
        cache.write_all({name: data for name, data in found.items() if name not in cached})
        cache.delete_all(cached - wanted)
    return [{part: found[name] for part, name in parts.items() if name in found} for parts in names]


def _within_budget(cards: list[dict[str, bytes]]) -> list[dict[str, bytes]]:
    """Details are lossless, and so large in noisy images. They and thumbnails are given up from the last card on."""
    size = sum(len(data) for parts in cards for data in parts.values())
    for parts in reversed(cards):
        if size > _MOST_BYTES:
            size -= sum(len(parts.pop(part, b"")) for part in (*_DETAILS, "thumbnail"))
    return cards


def _picture_names(metric: Metric | None, row: Mapping[str, Any], key: bytes) -> dict[str, str]:
    """`key` stands in where a content has no hash."""
    content = (row["sha256"] or key) + _decoder_of(row["image"])
    if metric is None:
        contents = {"thumbnail": content}
    elif not metric.info.needs_reference:
        contents = {"large": content + b"large"}
    else:
        contents = {"image": content}
        contents["reference"] = (row["reference_sha256"] or key + b"reference") + _decoder_of(row["reference"])
        of_pair = contents["image"] + contents["reference"] + metric.key.encode()
        contents |= {part: of_pair + part.encode() for part in ("map", *_DETAILS)}
    return {
        part: hashlib.sha256(content).hexdigest()[:32] + (".webp" if part in _DETAILS else ".jpg")
        for part, content in contents.items()
    }


def _decoder_of(name: str) -> bytes:
    """So that a picture is made again when its pixels change."""
    format = EXTENSIONS.get(extension_of(name))
    return b"" if format is None or format.as_first_released else format.condition.encode()
