"""Finding the row of a table of opinions that means each scored image.

One way of matching holds for the whole table: the strictest that matches any row. A looser way never fills the gaps
of a stricter one, since there it would find the namesakes of images that nobody rated.
"""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from unicodedata import normalize

from iqa_dask.images.formats import EXTENSIONS, extension_of

Parts = tuple[str, ...]


class Matching(NamedTuple):
    rows: list[int | None]  # for each image
    way: str  # as it would follow "by"
    ignores_folders: bool = False


def match_names(images: Sequence[str], rated: Sequence[str], source: str) -> Matching | None:
    """Match images, whose paths start in `source`, with rated names. Return None if no way tells them apart."""
    known = list(map(_parts, rated))
    relative = list(map(_parts, images))
    full = [_parts(posixpath.join(source, image)) for image in images]
    forms: dict[str, Callable[[Parts], Parts]] = {"": lambda parts: parts, ", without extensions": _without_extension}
    for remark, form in forms.items():
        among = list(map(form, known))
        ways = (
            ("path", relative, True),
            ("the end of the path", full, False),
            ("the end of the path", relative, False),
        )
        for way, paths, is_whole in ways:
            paths = _distinct(paths, form)
            if any(candidates := list(_candidates(paths, among, is_whole))):
                # If a name fits in several rated folders, one that fits in a single folder does so by chance.
                is_no_key = any(len({_folded(among[row]) for row in rows}) > 1 for rows in candidates)
                return (
                    None if is_no_key and not is_whole else Matching(_settled(paths, among, candidates), way + remark)
                )
    for remark, form in forms.items():
        paths, among = ([form(parts)[-1:] for parts in side] for side in (relative, known))
        if len(set(paths)) < len(set(relative)) or len(set(among)) < len(set(known)):
            return None
        if any(candidates := list(_candidates(paths, among, is_whole=True))):
            return Matching(_settled(paths, among, candidates), f"file name{remark}", ignores_folders=True)
    return None


def _distinct(paths: Sequence[Parts], form: Callable[[Parts], Parts]) -> list[Parts]:
    """Put paths into a form. Different ones that it makes alike become a path that matches nothing."""
    counts = Counter(map(form, set(paths)))
    return [formed if counts[formed] == 1 else ("\0",) for formed in map(form, paths)]


def _parts(path: str) -> Parts:
    return tuple(part for part in path.replace("\\", "/").split("/") if part not in ("", ".")) or ("",)


def _without_extension(parts: Parts) -> Parts:
    return (*parts[:-1], parts[-1].rpartition(".")[0]) if extension_of(parts[-1]) in EXTENSIONS else parts


def _folded(parts: Parts) -> Parts:
    return tuple(normalize("NFC", part).lower() for part in parts)


def _candidates(paths: Sequence[Parts], among: Sequence[Parts], is_whole: bool) -> Iterator[list[int]]:
    """Yield, for each path, a few rows that have it whatever its case, or of which one ends with the other."""
    wholes: dict[Parts, list[int]] = defaultdict(list)
    ends: dict[Parts, list[int]] = defaultdict(list)
    for row, parts in enumerate(map(_folded, among)):
        wholes[parts].append(row)
        for start in () if is_whole else range(1, len(parts)):
            ends[parts[start:]].append(row)
    for parts in map(_folded, paths):
        shorter = [row for start in range(1 if is_whole else len(parts)) for row in wholes.get(parts[start:], ())]
        yield shorter + ends.get(parts, [])[:100]


def _settled(paths: Sequence[Parts], among: Sequence[Parts], candidates: Sequence[list[int]]) -> list[int | None]:
    """Keep the pairs of which each is the other's only choice. The very spelling goes before another case."""

    def is_exact(path: Parts, row: int) -> bool:
        return all(ours == theirs for ours, theirs in zip(path[::-1], among[row][::-1], strict=False))

    choices: dict[Parts, tuple[int, bool]] = {}
    for path, rows in zip(paths, candidates, strict=True):
        best = [row for row in rows if is_exact(path, row)] or rows
        if len(best) == 1:
            choices[path] = best[0], is_exact(path, best[0])
    claims = Counter(choices.values())
    sure = {
        path: row for path, (row, exact) in choices.items() if claims[row, exact] == 1 and claims[row, True] == exact
    }
    return [sure.get(path) for path in paths]
