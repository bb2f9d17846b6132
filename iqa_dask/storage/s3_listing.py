"""Listing a prefix by several requests at once, however flat it is.

S3 lists only forwards, from any key. So a stretch that proves long is cut: we guess names further on, by raising one
character of the last key, and ask for the first real key after each guess. Those keys become the ends of shorter
stretches. A bad guess costs one small request, and since every stretch ends on a real key, none can lose or repeat one.
"""

import string
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from iqa_dask.storage.base import DeniedError, Entry
from iqa_dask.storage.exploring import AT_ONCE, Found, explore
from iqa_dask.storage.s3_page import Page

_BEYOND_ALL = chr(0x10FFFF)
_RUNS = (string.digits, string.ascii_uppercase, string.ascii_lowercase)


class _Stretch(NamedTuple):
    position: dict[str, str]
    end: str | None  # its last key
    ceiling: str  # guesses from here on are known to find nothing in it


class S3Listing:
    """`request` takes the arguments of ListObjectsV2 other than the bucket and the prefix."""

    def __init__(self, prefix: str, request: Callable[..., Page]) -> None:
        self._prefix, self._request = prefix, request
        self._varying: set[int] = set()  # places at which keys were seen to differ

    def __iter__(self) -> Iterator[Entry]:
        return explore(partial(self._page_of, _Stretch({}, None, _BEYOND_ALL)), is_remote=True)

    def _page_of(self, stretch: _Stretch, idle: int) -> Found:
        page = self._request(**stretch.position)
        entries, is_last = page.entries, page.token is None
        if stretch.end is not None and entries and not _precedes(entries[-1].path, stretch.end):
            entries, is_last = _up_to(entries, stretch.end, is_last)
        cut = len(self._prefix)
        relative = [Entry(entry.path[cut:], entry.size, entry.stamp, archived=entry.archived) for entry in entries]
        if is_last or page.token is None:
            return Found(relative)
        rest = stretch._replace(position={"ContinuationToken": page.token})
        parts = self._cut(rest, entries, idle) if idle and entries else [rest]
        return Found(relative, [partial(self._page_of, part) for part in reversed(parts)])

    def _cut(self, stretch: _Stretch, page: list[Entry], most: int) -> list[_Stretch]:
        """Cut what follows `page` into parts that can be listed at once."""
        last = page[-1].path
        sample = [entry.path for entry in page[:: len(page) // 16 + 1]]
        if any(_precedes(later, earlier) for earlier, later in pairwise(sample)):
            return [stretch]  # a directory bucket, which lists in no order
        levels = list(self._guesses(sample, last))
        keys, ceiling = set[str](), stretch.ceiling
        # The nearest guess of a level tells whether that level has anything. Then the farthest levels are divided.
        for guesses in ([level[0] for level in levels], [guess for level in levels for guess in level[1:]]):
            wanted = [guess for guess in guesses if guess < ceiling][: max(most - len(keys), 0)]
            with ThreadPoolExecutor(AT_ONCE) as pool:
                for guess, key in zip(wanted, pool.map(self._first_after, wanted), strict=True):
                    if key is None or (stretch.end is not None and not _precedes(key, stretch.end)):
                        ceiling = min(ceiling, guess)
                    else:
                        keys.add(key)
        parts, start = [], last
        for key in sorted(keys):
            if _precedes(start, key):
                parts.append(_Stretch(stretch.position, key, key))
                start, stretch = key, stretch._replace(position={"StartAfter": key})
        return [*parts, stretch._replace(ceiling=ceiling)]

    def _guesses(self, sample: list[str], last: str) -> Iterator[list[str]]:
        """Guess later keys, for each place in the key from the first: digits are raised anywhere, and letters where
        they vary.
        """
        within_page = _first_difference(sample[0], last)
        self._varying.update(_first_difference(*pair) for pair in pairwise(sample))
        has_hex = any(set(key[within_page : within_page + 4]) & set("abcdef") for key in sample)
        for place in range(len(self._prefix), min(within_page + 1, len(last))):
            character = last[place]
            if not (character.isdigit() or place in self._varying):
                continue
            run = string.hexdigits[:16] if has_hex and character.isdigit() else _run_of(character)
            later = run.partition(character)[2]
            if place == within_page:  # one page spans several of these, and a part should be a few pages long
                step = 3 * max(run.find(character) - run.find(sample[0][place : place + 1]), 1)
                later = later[step - 1 :: step]
            if later:
                yield [last[:place] + one for one in later]

    def _first_after(self, guess: str) -> str | None:
        try:
            entries = self._request(StartAfter=guess, MaxKeys=1).entries
        except DeniedError:
            return None
        return entries[0].path if entries else None


def _up_to(entries: list[Entry], end: str, is_last: bool) -> tuple[list[Entry], bool]:
    """Cut entries off at `end`, and tell whether the stretch ends there.

    `end` itself may have been deleted meanwhile.
    """
    for count, entry in enumerate(entries):
        if entry.path == end:
            return entries[: count + 1], True
        if entry.path > end and _precedes(end, entry.path):
            return entries[:count], True
    return entries, is_last


def _precedes(first: str, second: str) -> bool:
    """Tell whether a key comes first both in S3's order and in that of servers which walk folders.

    For those, a slash comes before all else.
    """
    return first < second and first.replace("/", "\0") < second.replace("/", "\0")


def _run_of(character: str) -> str:
    return next((run for run in _RUNS if character in run), "")


def _first_difference(first: str, second: str) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((place for place, (one, other) in pairs if one != other), min(len(first), len(second)))
