"""The images that a report shows, and the names under which their pictures are cached.

A picture's name is a hash of all that it depends on, so a file that is unchanged is never read again for a report.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from iqa_dask.database.connection import Table
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.metrics.base import in_words
from iqa_dask.results.plan import Plan, PlannedMetric
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.summary import worst_rows
from iqa_dask.storage.location import Location

_PHOTOGRAPHS_SHOWN = 48
_PAIRS_SHOWN = 24
_GROUPS_SHOWN = 30
_MEMBERS_SHOWN = 6  # of each group
_MAX_LINK_LENGTH = 3000
_MAX_PICTURE_BYTES = 6_000_000  # of all a page's pictures, which grow by a third when they are embedded
_DETAILS = ("reference_detail", "image_detail")
_CONTENT_COLUMNS = ("row", "image", "reference", "sha256", "reference_sha256", "files", "state")


@dataclass(frozen=True)
class Card:
    row: int
    metric: str | None  # that graded it, unless it is shown as a member of a group of copies
    picture_names: dict[str, str]  # by the part of the card that each is
    fields: dict[str, Any]  # for the template


def is_paired(plan: Plan) -> bool:
    """Tell whether the grades compare copies with references."""
    return any(metric.needs_reference for metric in plan.metrics if metric.name == plan.grading.metric)


def worst_cards(rows: ScoredRows) -> list[Card]:
    count = _PAIRS_SHOWN if is_paired(rows.plan) else _PHOTOGRAPHS_SHOWN
    columns = (*_CONTENT_COLUMNS, "width", "height", "grade", "poor", "causes", *rows.scores.values())
    cards = []
    for row in worst_rows(rows, count, *columns):
        scores = {name: row[column] for name, column in rows.scores.items()}
        metric = _deciding_metric(rows.plan, scores)
        fields = row | {"scores": scores, "metric": metric.name, "words": in_words(metric.attributes, row["grade"])}
        cards.append(Card(row["row"], metric.name, _picture_names(metric, row), fields | _link(rows.plan, row)))
    return cards


def duplicate_cards(rows: ScoredRows, duplicates: Table) -> list[Card]:
    """Make cards of the first members of the most wasteful groups, each with its group's `size` and `wasted` bytes."""
    members = rows.database.fetch_rows(
        f"""WITH chosen AS (
            SELECT "group", count(*) AS size, coalesce(sum(bytes) FILTER (copy_of <> ''), 0) AS wasted
            FROM {duplicates} GROUP BY "group" ORDER BY wasted DESC, "group" LIMIT {_GROUPS_SHOWN}
        )
        SELECT member.*, size, wasted FROM chosen JOIN {duplicates} AS member USING ("group")
        QUALIFY row_number() OVER (PARTITION BY "group" ORDER BY member.rowid) <= {_MEMBERS_SHOWN}
        ORDER BY wasted DESC, member.rowid"""
    )
    contents = rows.take([member["row"] for member in members], *_CONTENT_COLUMNS).to_pylist()
    return [
        Card(member["row"], None, _picture_names(None, content), member | _link(rows.plan, member))
        for member, content in zip(members, contents, strict=True)
    ]


def load_pictures(cards: Sequence[Card], cache: Location) -> list[dict[str, bytes]]:
    """Read each card's pictures from the cache, as far as they are there and the page has room for them."""
    names = sorted({name for card in cards for name in card.picture_names.values()} & set(cache.names()))
    cached = dict(zip(names, cache.read_all(names), strict=True))
    pictures = [{part: cached[name] for part, name in card.picture_names.items() if name in cached} for card in cards]
    # Details are lossless, and so large in noisy images. They and thumbnails are given up from the last card on.
    size = sum(len(data) for parts in pictures for data in parts.values())
    for parts in reversed(pictures):
        if size > _MAX_PICTURE_BYTES:
            size -= sum(len(parts.pop(part, b"")) for part in (*_DETAILS, "thumbnail"))
    return pictures


def _deciding_metric(plan: Plan, scores: Mapping[str, float | None]) -> PlannedMetric:
    """Find the metric that gave a row its grade: the one that predicts the lowest opinion, if several predict one."""
    grading = plan.grading
    opinions = {name: grading.opinions(name, scores[name]) for name in grading.curves if scores[name] is not None}
    defined = [name for name, opinion in opinions.items() if not math.isnan(opinion)]
    name = min(defined, key=opinions.__getitem__, default=grading.metric)
    return next(metric for metric in plan.metrics if metric.name == name)


def _link(plan: Plan, row: Mapping[str, Any]) -> dict[str, str]:
    """Give a loose file's `link`."""
    if (place := plan.places.get("image")) is None:
        return {"link": ""}
    file = place.file(row["image"])
    link = Path(file.path).as_uri() if file.is_local else quote(file.url, safe=":/?=&", errors="surrogateescape")
    return {"link": link if len(link) < _MAX_LINK_LENGTH else ""}


def _picture_names(metric: PlannedMetric | None, row: Mapping[str, Any]) -> dict[str, str]:
    # An array that was scored in tiles has no hash, so its key stands in.
    key = str({"files": row["files"], "state": row["state"]}).encode()
    image = (row["sha256"] or key) + _decoder_version(row["image"])
    if metric is None:
        contents = {"thumbnail": image}
    elif not metric.needs_reference:
        contents = {"large": image + b"large"}
    else:
        reference = (row["reference_sha256"] or key + b"reference") + _decoder_version(row["reference"])
        pair = image + reference + metric.attributes["key"].encode()
        contents = {"image": image, "reference": reference} | {
            part: pair + part.encode() for part in ("map", *_DETAILS)
        }
    return {
        part: hashlib.sha256(content).hexdigest()[:32] + (".webp" if part in _DETAILS else ".jpg")
        for part, content in contents.items()
    }


def _decoder_version(name: str) -> bytes:
    """Identify a file's decoder, so that a picture is made again when its pixels change."""
    format = EXTENSIONS.get(extension_of(name))
    return b"" if format is None or format.as_first_released else format.condition.encode()
