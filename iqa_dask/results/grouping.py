"""Which group each row of a table belongs to."""

import re
from collections.abc import Callable, Sequence

import pyarrow as pa

from iqa_dask.corpus.match import Match
from iqa_dask.errors import UsageError, unknown
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.tables import TEXT, ArrowColumn, attributes, mapped, vector_size

NONE = "(none)"


class Grouping:
    """By columns of the table, named groups of the pattern that paired it, or what the names tell, in that order."""

    def __init__(self, schema: pa.Schema, by: Sequence[str], match: str | None = None) -> None:
        pattern = match or attributes(schema).get("match")
        self._schema, self._match = schema, Match(pattern) if pattern else None
        self.names = list(by) or self._default_names()
        self._parts = [self._part(name) for name in self.names]

    def of(self, rows: pa.Table) -> ArrowColumn:
        return mapped(lambda *parts: " / ".join(map(_as_text, parts)), TEXT, *(part(rows) for part in self._parts))

    def _default_names(self) -> list[str]:
        """Choose what to group by when nothing is named.

        A pattern's first group is the master's name, whatever it is called.
        """
        if self._match and (names := [name for name, number in self._match.names.items() if number > 1]):
            return names
        return [name for name in ("setting", "distortion") if name in self._schema.names][:1] or ["variant"]

    def _part(self, name: str) -> Callable[[pa.Table], ArrowColumn]:
        titles = {title.lower(): title for title in self._schema.names} | {title: title for title in self._schema.names}
        # A manifest's column is renamed where it would clash with one of ours.
        if title := titles.get(f"manifest_{name}") or titles.get(name) or titles.get(name.lower()):
            if vector_size(self._schema.field(title)):
                raise UsageError(f"--by groups by single values, and {title} is a vector; choose another column.")
            return lambda rows: rows[title]
        match = self._match
        if match and name in match.names:
            return lambda rows: mapped(lambda image: match.group(image, name), TEXT, rows["image"])
        if name.lower() not in _FROM_FILE_NAMES:
            known = [*_FROM_FILE_NAMES, *(match.names if match else ()), *self._schema.names]
            raise UsageError(
                f"{unknown('--by column', name, known)} A part of the names needs (?P<{name}>...) in --match."
            )
        return lambda rows: mapped(_FROM_FILE_NAMES[name.lower()], TEXT, rows["image"], rows["reference"])


def _folder(image: str, reference: str) -> str:
    return image.rpartition("/")[0] or "."


def _format(image: str, reference: str) -> str:
    extension = extension_of(image)
    return EXTENSIONS[extension].name if extension in EXTENSIONS else extension


def _variant(image: str, reference: str) -> str:
    """Write the copy's path with a star for its master's name, such as `webp/*_q80.webp`."""
    folder, _, name = image.rpartition("/")
    master_folder, _, master = re.sub(r"\.[^./]*$", "", reference).rpartition("/")
    if not master or master not in name:
        return _folder(image, reference)
    if master_folder and f"/{folder}".endswith(f"/{master_folder}"):
        folder = folder.removesuffix(master_folder).rstrip("/")
    return f"{folder}/{name.replace(master, '*', 1)}".lstrip("/")


def _as_text(value: object) -> str:
    if value is None or value == "" or value != value:
        return NONE
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


_FROM_FILE_NAMES = {"folder": _folder, "format": _format, "variant": _variant}
