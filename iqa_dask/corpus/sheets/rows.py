"""From lines of text or cells to rows: the separator, the header, and what is not a row."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from iqa_dask.bounds import MAX_COLUMNS
from iqa_dask.corpus.sheets.sheet import BLANK, Sheet
from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT, from_rows
from iqa_dask.text_files import TextFile

Line = tuple[int, list[str]]
IsHeader = Callable[[list[str]], bool]

HEAD = 50  # lines in which the header must be
_CELLS_PER_SLICE = 200_000
_FREE_PADDING, _PADDING_PER_CELL = 5_000_000, 100


class Padding:
    """Refuses a table that one far cell makes nearly all empty, as each of its rows would be that wide."""

    def __init__(self, name: str) -> None:
        self._name, self._allowed = name, _FREE_PADDING

    def add(self, cells: int, empty: int) -> None:
        self._allowed += _PADDING_PER_CELL * cells - empty
        if self._allowed < 0:
            raise UsageError(
                f"{self._name} is over the limit of {_PADDING_PER_CELL} empty cells for each one filled; "
                "delete the stray columns on its right."
            )


def too_wide(what: str) -> UsageError:
    return UsageError(f"{what} has a cell beyond the limit of {MAX_COLUMNS:,} columns; delete the stray columns.")


def from_text(text: TextFile, is_header: IsHeader, list_of: str) -> Iterator[Sheet]:
    name, head = text.name, list(islice(text.lines(), HEAD))
    headers = {separator: find_header(_split(head, separator), is_header) for separator in ",;\t|"}
    if found := {separator: header for separator, header in headers.items() if header}:
        separator = min(found, key=lambda separator: (found[separator][0], -len(found[separator][1])))
        return rows_below(found[separator], _split(text.lines(), separator, name), name)
    first = next(_filled_lines(text), None)
    if first is None:
        raise UsageError(f"{name} is empty; give a table with a header and at least one row.")
    if list_of and _is_bare_list(next(_paths(text), None)):
        return rows_below((0, [list_of]), _paths(text), name)
    raise UsageError(
        f"Line {first[0]} of {name} ('{first[1][:80]}') is not a header that names the columns needed; "
        "add one, or name them with --column."
    )


def _filled_lines(text: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.lines(), 1):
        if (trimmed := line.rstrip("\n").strip(BLANK)).strip(",;"):
            yield number, trimmed


def _paths(text: TextFile) -> Iterator[Line]:
    for number, line in _filled_lines(text):
        if not re.match(r"#(\s|$)|sep=.$", line):
            yield number, [line.rstrip(",;").strip('"')]


def _is_bare_list(first: Line | None) -> bool:
    """Tell whether the text is a list of paths.

    A first line with separators and no extension is a header that was not recognised.
    """
    if first is None:
        return False
    (path,) = first[1]
    return not re.search(r"[,;\t]", path) or bool(re.search(r"^[^\t]*\.[A-Za-z]\w{1,3}$", path))


def _split(lines: Iterable[str], separator: str, name: str = "") -> Iterator[Line]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if name and reader.line_num > number and _has_open_quote(cells, separator):
                raise csv.Error
            yield number, [cell.strip(BLANK) for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        if name and reader.line_num == number and "limit" in str(error):
            limit = f"the limit of {csv.field_size_limit():,} characters"
            raise UsageError(f"Line {number} of {name} has a cell over {limit}; shorten it.") from None
        if name:
            raise UsageError(f"Line {number} of {name} opens a quotation that is never closed; close it.") from None


def _has_open_quote(cells: list[str], separator: str) -> bool:
    """Tell whether a quotation was never closed.

    A cell may hold line breaks, but one that runs to a line's end with separators in it has swallowed rows.
    """
    return cells[-1].endswith("\n") and (separator in cells[-1] or len(cells) == 1)


def find_header(lines: Iterable[Line], is_header: IsHeader) -> Line | None:
    """Find the first accepted line, unless that is a one-word title with a wider header under it."""
    accepted = [(number, cells) for number, cells in islice(lines, HEAD) if any(cells) and is_header(cells)]
    wide = (line for line in accepted if sum(map(bool, line[1])) > 1)
    return next(chain(wide, accepted), None)


def rows_below(header: Line, lines: Iterable[Line], name: str) -> Iterator[Sheet]:
    start, titles = header
    width = max(index for index, title in enumerate(titles) if title) + 1
    if width > MAX_COLUMNS:
        raise too_wide(f"Line {start} of {name}")
    titles = [title or f"column_{index}" for index, title in enumerate(titles[:width], 1)]
    commonest, times = Counter(titles).most_common(1)[0]
    if times > 1:
        raise UsageError(f"Line {start} of {name} has two columns named '{commonest}'; rename one.")
    padding = Padding(name)

    def rows() -> Iterator[tuple[Any, ...]]:
        for number, cells in lines:
            if number <= start or not any(cells) or cells[:width] == titles or _is_comment(cells[0]):
                continue
            if any(cells[width:]):
                raise UsageError(
                    f"Line {number} of {name} has {len(cells)} cells, but the header has {width}; "
                    "put quotes around any value that holds the separator."
                )
            absent = max(width - len(cells), 0)
            padding.add(len(cells), absent)
            yield number, *cells[:width], *[""] * absent

    schema, remaining = pa.schema([("", pa.int64()), *((title, TEXT) for title in titles)]), rows()
    while len(table := from_rows(islice(remaining, max(_CELLS_PER_SLICE // width, 200)), schema)):
        yield Sheet(name, table.remove_column(0), table.column(0))


def _is_comment(cell: str) -> bool:
    return bool(re.match(r"#(\s|$)", cell)) and not re.search(r"\.\w{3,4}$", cell)
