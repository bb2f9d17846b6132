"""The images in a folder, a prefix or a glob."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fsspec.utils import glob_translate

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import FILES, Selection
from iqa_dask.corpus.litter import Litter
from iqa_dask.corpus.names import escaped
from iqa_dask.errors import UsageError
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import MARKER
from iqa_dask.tables import Column, from_rows, mapped, mask

_NEVER_IMAGES = {
    **dict.fromkeys(["xmp", "aae", "thm", "pp3", "dop", "json", "xml", "txt", "md", "csv", "ini", "db"], "sidecars"),
    **dict.fromkeys(["mp4", "mov", "avi", "mkv", "m4v", "mts", "m2ts", "mpg", "3gp", "wmv", "webm", "lrv"], "videos"),
}
OTHER_FILES, OWN_OUTPUT = "other files", "iqa-dask output"


def list_images(
    folder: Location, selection: Selection, skipped: Counter[str], pattern: str = "", outside: Location | None = None
) -> pa.Table:
    """Sorted by name. What is left out is counted in `skipped`, but for what lies in `outside`."""
    in_glob = _whole(pattern).match if pattern else None
    included, excluded = matcher(selection.include), matcher(selection.exclude)
    hidden = outside.below(folder) if outside else None
    litter = litter_of(folder, selection, pattern)
    outputs: list[str] = []

    def rows() -> Iterator[tuple[object, ...]]:
        for path, size, stamp, problem in folder.walk():
            unlisted = bool(problem) and path.endswith("/")
            if path.endswith("/" + MARKER):
                outputs.append(escaped(path.removesuffix(MARKER)))
            if (hidden and path.startswith(hidden + "/")) or (in_glob and not unlisted and not in_glob(path)):
                continue
            if excluded(path) or (selection.include and not unlisted and not included(path)):
                skipped["excluded"] += 1
            elif kind := litter.kind(path) or _not_an_image(
                path, unlisted, selection.all_files or bool(selection.include)
            ):
                skipped[kind] += 1
            else:
                name = escaped(path)
                yield name, None, size, stamp, None, problem or None

    files = from_rows(rows(), FILES)
    for output in outputs:
        inside = mask(pc.starts_with(files["name"], output))
        skipped[OWN_OUTPUT] += int(inside.sum())
        files = files.filter(~inside)
    files = files.sort_by("name")
    return files.set_column(1, "path", files["name"])


def litter_of(folder: Location, selection: Selection, pattern: str) -> Litter:
    return Litter(folder.name, [pattern, *selection.include])


def split_glob(source: Location) -> tuple[Location, str] | None:
    """The folder to list and the pattern below it."""
    if not (magic := re.search(r"[*?[]", source.url)):
        return None
    cut = source.url.rindex("/", 0, magic.start())
    return Location(source.url[:cut] or "/", source.options), source.url[cut + 1 :]


def selected(names: Column, selection: Selection) -> Array:
    if not selection.include and not selection.exclude:
        return np.ones(len(names), bool)
    included, excluded = matcher(selection.include or ["*"]), matcher(selection.exclude)
    return mask(mapped(lambda name: included(name) and not excluded(name), pa.bool_(), names))


def matcher(globs: Sequence[str]) -> Callable[[str], bool]:
    """As in .gitignore, a glob without a slash matches at any depth, and a folder's covers its contents."""
    anchored = [
        glob.strip("/").removeprefix("./") if "/" in glob.rstrip("/") else f"**/{glob.strip('/')}" for glob in globs
    ]
    patterns = [_whole(form, re.IGNORECASE) for glob in anchored for form in (glob, f"{glob}/**")]
    return lambda path: any(pattern.match(path) for pattern in patterns)


def _whole(glob: str, flags: int = 0) -> re.Pattern[str]:
    try:
        return re.compile(glob_translate(re.sub(r"(?<![^/])\*\*(?=[^/])", "**/*", glob)), flags)
    except (ValueError, re.error):
        raise UsageError(f"'{glob}' is not a valid glob; write ** as a folder of its own, as in **/*.jpg.") from None


def _not_an_image(path: str, unlisted: bool, any_extension: bool) -> str:
    if unlisted:
        return ""
    if not path or path.endswith("/"):
        return "directory markers"
    extension = extension_of(path)
    if extension in EXTENSIONS:
        return ""
    return _NEVER_IMAGES.get(extension, "" if any_extension else OTHER_FILES)
