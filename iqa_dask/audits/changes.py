"""What befell a file that has other content than it had: tagging, an edit, or rot.

Rot keeps a file's length, and changes few of its bytes. It keeps the date too, unless the file has been copied since.
Tagging may keep both as well, but it leaves the picture alone, and what it writes still parses.
"""

from collections.abc import Collection, Iterable
from enum import StrEnum
from typing import NamedTuple

from iqa_dask.images.formats import extension_of
from iqa_dask.images.inventory.sketch import IDENTITY_BYTES, STRIPES, Distance
from iqa_dask.images.inventory.tags import Tags
from iqa_dask.text import listed

SILENTLY = "changed, but its size and date did not"
_FEW_BYTES = 24
_MAY_BE_PLAIN = "tif", "tiff", "btf", "tf8", "psd", "psb", "bmp", "ppm", "pgm", "exr", "hdr", "wav", "aif", "aiff"
_SECOND = 10**9  # nanoseconds, as in a stamp
_CLOCK_STEPS = 100, 10**3, 10**6, 10**7, _SECOND, 2 * _SECOND  # of NTFS, some tools, exFAT, HFS+ and FAT
ZONE_STEP, ZONE_SLACK, WIDEST_ZONE_SHIFT = 900 * _SECOND, 2 * _SECOND, 26 * 3600 * _SECOND


class Kind(StrEnum):
    RETAGGED = "retagged"
    EDITED = "edited"
    ROTTED = "rotted"


class Version(NamedTuple):
    """A file as one audit saw it. An earlier release made no sketch, and only images have tags."""

    name: str
    size: int
    stamp: int
    status: str
    sketch: bytes | None
    tags: Tags | None


class Change(NamedTuple):
    kind: Kind
    why: str = ""  # for rot, as it would follow "The content"
    lost: str = ""


def judge_change(was: Version, now: Version, zone_shifts: Collection[int]) -> Change:
    """Judge a change. `zone_shifts` are the steps by which the dates of unchanged files have moved in this run."""
    is_silent = was.size == now.size and _is_same_date(was.stamp, now.stamp, zone_shifts)
    if not (was.tags and now.tags and was.sketch and now.sketch):
        return _of_whole(was, now, is_silent)
    has_same_payload = was.sketch[:IDENTITY_BYTES] == now.sketch[:IDENTITY_BYTES]
    # What cannot be read is not known to be lost.
    lost = "" if now.tags.is_garbled or now.status == "damaged" else _without_articles(now.tags.lost_since(was.tags))
    if now.tags.is_garbled and not was.tags.is_garbled and (has_same_payload or was.size == now.size):
        return Change(Kind.ROTTED, SILENTLY if is_silent else "has metadata that no longer parses")
    if has_same_payload and now.status == was.status:
        return _of_metadata(was.tags, now.tags, is_silent, lost)
    return _of_whole(was, now, is_silent)._replace(lost=lost)


def _of_metadata(was: Tags, now: Tags, is_silent: bool, lost: str) -> Change:
    subjects = now.changed_since(was)
    has_other_profile = was.profile != now.profile
    # No photo manager rewrites a file only to spoil its thumbnail, its exposure or its profile.
    if is_silent and (not subjects or was.camera != now.camera or has_other_profile):
        return Change(Kind.ROTTED, SILENTLY, lost)
    if lost or has_other_profile:
        return Change(Kind.EDITED, lost=lost)
    return Change(Kind.RETAGGED, _without_articles(subjects))


def _of_whole(was: Version, now: Version, is_silent: bool) -> Change:
    if is_silent:
        return Change(Kind.ROTTED, SILENTLY)
    if was.size == now.size and now.status == "damaged" and was.status != "damaged":
        return Change(Kind.ROTTED, "kept its length, and no longer decodes")
    if _differs_in_few_bytes(was, now):
        return Change(Kind.ROTTED, "kept its length, and only a little of it changed")
    return Change(Kind.EDITED)


def _differs_in_few_bytes(was: Version, now: Version) -> bool:
    distance = Distance.between(was.sketch, now.sketch) if was.sketch and now.sketch else None
    if distance is None or not distance.stripes:
        return False
    # A tagger that moves a maker's data also rewrites the offsets in it.
    if was.tags and now.tags and was.tags.picture == now.tags.picture and was.size != now.size:
        return False
    # An edit of coded data changes all that follows it. One of plain samples can be as small as a bad sector.
    is_coded = was.tags.is_coded if was.tags else extension_of(now.name) not in _MAY_BE_PLAIN
    return 0 < distance.lanes <= _FEW_BYTES or (is_coded and distance.stripes <= STRIPES // 2)


def _without_articles(subjects: Iterable[str]) -> str:
    return listed([subject.removeprefix("an ").removeprefix("a ") for subject in subjects])


def _is_same_date(was: int, now: int, zone_shifts: Collection[int]) -> bool:
    """Tell whether a date is the old one, as another kind of disk would keep it."""
    if now == was or any(now % step == 0 and abs(now - was) < step for step in _CLOCK_STEPS):
        return True
    return any(abs(now - was - shift * ZONE_STEP) <= ZONE_SLACK for shift in zone_shifts)
