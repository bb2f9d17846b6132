"""Globs: in SOURCE, and those of --include and --exclude."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

from iqa_dask.errors import UsageError
from iqa_dask.options.shared import Selection
from iqa_dask.storage.location import Location


def split_glob(source: Location) -> tuple[Location, str] | None:
    """Split a glob into the folder to list and the pattern below it."""
    if not (magic := re.search(r"[*?[]", source.url)):
        return None
    cut = source.url.rindex("/", 0, magic.start())
    return Location(source.url[:cut] or "/", source.options), source.url[cut + 1 :]


def folder_tests(glob: str) -> list[Callable[[str], object]]:
    """Make a test for the names at each level of a glob's folders, down to the last level that narrows anything."""
    parts = list(takewhile(lambda part: "**" not in part and "{" not in part, glob.split("/")[:-1]))
    while parts and parts[-1] == "*":
        parts.pop()
    return [compiled(part).match for part in parts]


def selector(selection: Selection) -> Callable[[str], bool]:
    """Make a function that tells whether --include and --exclude let a name through."""
    included, excluded = matcher(selection.include), matcher(selection.exclude)
    return lambda name: (not selection.include or included(name)) and not excluded(name)


def matcher(globs: Sequence[str]) -> Callable[[str], bool]:
    """Make a function that tells whether any glob matches a path.

    As in .gitignore, a glob without a slash matches at any depth, and a folder's covers its contents.
    """
    patterns = []
    for glob in globs:
        has_folder = "/" in glob.rstrip("/")
        anchored = glob.strip("/").removeprefix("./") if has_folder else f"**/{glob.strip('/')}"
        patterns += [compiled(anchored, re.IGNORECASE), compiled(f"{anchored}/**", re.IGNORECASE)]
    if not patterns:
        return lambda path: False
    return lambda path: any(pattern.match(path) for pattern in patterns)


def compiled(glob: str, flags: int = 0) -> re.Pattern[str]:
    from fsspec.utils import glob_translate  # which is slow to import

    try:
        return re.compile(glob_translate(re.sub(r"(?<![^/])\*\*(?=[^/])", "**/*", glob)), flags)
    except (ValueError, re.error):
        raise UsageError(f"'{glob}' is not a valid glob; write ** as a folder of its own, as in **/*.jpg.") from None
