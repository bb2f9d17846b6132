"""Listing a prefix by several requests at once, however flat it is.

S3 lists only forwards, from any key. So a stretch that proves long is cut: we guess names further on, by raising one
character of the last key, and ask for the first real key after each guess. Those keys become the ends of shorter
stretches. A bad guess costs one small request, and since every stretch ends on a real key, none can lose or repeat one.
"""

import string
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from iqa_dask.storage.base import DeniedError, Entry, stamp_of
from iqa_dask.storage.exploring import AT_ONCE, Found, explore

_COLD = ("GLACIER", "DEEP_ARCHIVE")
_RUNS = (string.digits, string.ascii_uppercase, string.ascii_lowercase)


class Page(NamedTuple):
    entries: list[Entry]  # by whole key
    token: str | None


class S3Listing:
    """`request` takes the arguments of ListObjectsV2 other than the bucket and the prefix."""

    def __init__(self, prefix: str, request: Callable[..., Page]) -> None:
        self._prefix, self._request = prefix, request
        self._varying: set[int] = set()  # places at which keys were seen to differ

    def __iter__(self) -> Iterator[Entry]:
        return explore(partial(self._stretch, {}, None), is_remote=True)

    def _stretch(self, position: dict[str, str], end: str | None, idle: int) -> Found:
        """One page of the keys up to and including `end`."""
        page = self._request(**position)
        entries = page.entries
        is_last = page.token is None
        if end is not None and entries and not _precedes(entries[-1].path, end):
            entries, is_last = _up_to(entries, end, is_last)
        cut = len(self._prefix)
        relative = [Entry(entry.path[cut:], *entry[1:]) for entry in entries]
        if is_last or page.token is None:
            return Found(relative)
        ends = self._ends_within(entries, end, idle) if idle and entries else []
        stops = [*ends[1:], end]
        steps = [partial(self._stretch, {"StartAfter": start}, stop) for start, stop in zip(ends, stops, strict=False)]
        return Found(
            relative, [*steps, partial(self._stretch, {"ContinuationToken": page.token}, ends[0] if ends else end)]
        )

    def _ends_within(self, entries: list[Entry], end: str | None, most: int) -> list[str]:
        """Real keys between this page and `end`, in order."""
        last = entries[-1].path
        sample = [entry.path for entry in entries[:: len(entries) // 16 + 1]]
        if any(_precedes(later, earlier) for earlier, later in pairwise(sample)):
            return []  # a directory bucket, which lists in no order
        guesses = [guess for guess in self._guesses(sample, last) if end is None or guess < end][:most]
        with ThreadPoolExecutor(AT_ONCE) as pool:
            keys = sorted(set(filter(None, pool.map(self._first_after, guesses))))
        ends = [last]
        for key in keys:
            if _precedes(ends[-1], key) and (end is None or _precedes(key, end)):
                ends.append(key)
        return ends[1:]

    def _guesses(self, sample: list[str], last: str) -> Iterator[str]:
        """The farthest first. Digits are raised anywhere, and letters where they are known to vary."""
        within_page = _first_difference(sample[0], last)
        self._varying.update(_first_difference(*pair) for pair in pairwise(sample))
        has_hex = any(
            key[place : place + 1] in "abcdef" for key in sample for place in self._varying.copy() if place < len(key)
        )
        for place in range(len(self._prefix), min(within_page + 1, len(last))):
            character = last[place]
            run = next((run for run in _RUNS if character in run), "")
            if character.isdigit() and has_hex:
                run += "abcdef"
            if not (character.isdigit() or place in self._varying):
                continue
            # Where one page spans several characters, a stretch should still be a few pages long.
            step = (
                2 * max(ord(character) - ord(sample[0][place : place + 1] or character), 1)
                if place == within_page
                else 1
            )
            yield from (last[:place] + later for later in run.partition(character)[2][min(step, 8) - 1 :: min(step, 8)])

    def _first_after(self, guess: str) -> str | None:
        try:
            entries = self._request(StartAfter=guess, MaxKeys=1).entries
        except DeniedError:
            return None
        return entries[0].path if entries else None


def parse_page(body: bytes) -> Page:
    """botocore would take a tenth of a second for a page, most of it on dates that we do not need."""
    root = ElementTree.fromstring(body)
    space = root.tag[: root.tag.find("}") + 1]
    is_encoded = root.findtext(f"{space}EncodingType") == "url"
    key_tag, size_tag, tag_tag, class_tag = (space + name for name in ("Key", "Size", "ETag", "StorageClass"))
    entries = []
    for item in root.iterfind(f"{space}Contents"):
        key, version = item.findtext(key_tag, ""), item.findtext(tag_tag, "").strip('"')
        version = version or str(datetime.fromisoformat(item.findtext(f"{space}LastModified", "")))
        is_cold = (
            item.findtext(class_tag) in _COLD and item.find(f"{space}RestoreStatus/{space}RestoreExpiryDate") is None
        )
        name = unquote_plus(key) if is_encoded else key
        entries.append(Entry(name, int(item.findtext(size_tag, "0")), stamp_of(version), "", None, is_cold))
    truncated, token = root.findtext(f"{space}IsTruncated"), root.findtext(f"{space}NextContinuationToken")
    if truncated is None or (truncated == "true" and not token):
        raise OSError("The listing was cut off.")
    return Page(entries, token if truncated == "true" else None)


def _up_to(entries: list[Entry], end: str, is_last: bool) -> tuple[list[Entry], bool]:
    """And whether the stretch ends there. `end` itself may have been deleted meanwhile."""
    for count, entry in enumerate(entries):
        if entry.path == end:
            return entries[: count + 1], True
        if entry.path > end and _precedes(end, entry.path):
            return entries[:count], True
    return entries, is_last


def _precedes(first: str, second: str) -> bool:
    """Both in S3's order and in that of servers which walk folders, for which a slash comes before all else."""
    return first < second and first.replace("/", "\0") < second.replace("/", "\0")


def _first_difference(first: str, second: str) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((place for place, (one, other) in pairs if one != other), min(len(first), len(second)))
