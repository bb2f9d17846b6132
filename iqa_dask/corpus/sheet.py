"""One reader for every table that people type or save."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT, Column, from_parquet, from_rows, mapped, mask
from iqa_dask.text import decode_text

SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".lst",
    ".list",
    ".parquet",
    ".pq",
    ".jsonl",
    ".ndjson",
    ".json",
    ".xlsx",
    ".xls",
)
Line = tuple[int, list[str]]
IsHeader = Callable[[list[str]], bool]

_BLANK = " \t\xa0\u200b\ufeff\u202f"
_HEAD = 50  # lines in which the header must be
_ABSENT = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"


@dataclass
class Sheet:
    """Cells are text, so that `001` and `NA` stay as written, unless the format has types of its own."""

    name: str
    cells: pa.Table
    lines: Column

    def text(self, column: str) -> Column:
        cells = self.cells[column]
        try:
            trimmed = pc.utf8_trim(cells.cast(TEXT), _BLANK)
        except pa.ArrowException:
            return mapped(_cell, TEXT, cells)
        return pc.if_else(pc.equal(trimmed, ""), None, trimmed)

    def numbers(self, column: str) -> Column:
        cells = self.cells[column]
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return pc.if_else(pc.is_nan(cells), None, cells.cast(pa.float64(), safe=False))
        written = self.text(column)
        written = pc.if_else(pc.is_in(pc.utf8_lower(written), pa.array(_ABSENT, TEXT)), None, written)
        plain = pc.replace_substring(pc.replace_substring(written, "−", "-"), ",", ".")
        self.refuse(pc.invert(pc.match_substring_regex(plain, _NUMBER)), column, "which is not a number; correct it")
        if mask(pc.match_substring_regex(written, r"\.\d")).any():
            thousands = pc.match_substring_regex(written, r"^[+-]?[1-9]\d{0,2},\d{3}$")
            self.refuse(thousands, column, "where the comma could mark thousands or decimals; use a point or nothing")
        return plain.cast(pa.float64())

    def is_mostly_numbers(self, column: str) -> bool:
        """So that one mistyped cell is reported, and does not hide its column."""
        written = pc.replace_substring(pc.replace_substring(self.text(column), "−", "-"), ",", ".").drop_null()
        written = written.filter(pc.invert(pc.is_in(pc.utf8_lower(written), pa.array(_ABSENT, TEXT))))
        return bool(len(written) and mask(pc.match_substring_regex(written, _NUMBER)).mean() > 0.5)

    def typed(self, column: str) -> Column:
        """Numbers where every cell is one and nothing is lost by it; otherwise text."""
        cells = self.cells[column]
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type) or pa.types.is_boolean(cells.type):
            return cells
        written = self.text(column)
        if mask(pc.match_substring_regex(written, r"^\+|^0\d|^\d{16,}$|^\d+[eE]\d+$")).any():
            return written
        try:
            values = self.numbers(column)
        except UsageError:
            return written
        if values.null_count == len(values):
            return written
        whole = not values.null_count and mask(pc.match_substring_regex(written, r"^-?\d+$")).all()
        return values.cast(pa.int64(), safe=False) if whole else values

    def refuse(self, wrong: Column, column: str, why: str) -> None:
        if (found := mask(wrong)).any():
            at = int(found.argmax())
            value = self.cells[column][at].as_py()
            raise UsageError(f"Line {self.lines[at]} of {self.name} has '{value or ''}' as {column}, {why}.")


def read_sheet(data: bytes, name: str, is_header: IsHeader, list_of: str = "") -> Sheet:
    """The header is the first line that `is_header` accepts. With `list_of`, a bare list is that column."""
    if data.startswith(b"PAR1"):
        return _from_parquet(data, name)
    if data.startswith(b"PK\3\4"):
        return _from_workbook(data, name, is_header)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise UsageError(f"{name} is an old Excel workbook; save it as .xlsx or .csv.")
    text = decode_text(data, name)
    if re.match(r'\s*(\[\s*)?\{\s*"', text) or name.lower().endswith((".jsonl", ".ndjson")):
        return _from_json(text, name)
    head = "".join(islice(io.StringIO(text), _HEAD))
    headers = {separator: _header(_split(head, separator), is_header) for separator in ",;\t|"}
    separator, header = max(
        headers.items(), key=lambda item: (-item[1][0], len(item[1][1])) if item[1] else (-_HEAD - 1, 0)
    )
    if header:
        return _below(header, _split(text, separator, name), name)
    lines = [(number, line.strip(_BLANK)) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",;")]
    if not lines:
        raise UsageError(f"{name} is empty; give a table with a header and at least one row.")
    if list_of and (paths := _bare_list(lines)):
        return _below((0, [list_of]), paths, name)
    raise UsageError(
        f"Line {lines[0][0]} of {name} ('{lines[0][1][:80]}') is not a header that names the columns needed; "
        "add one, or name them with --column."
    )


def _bare_list(lines: list[tuple[int, str]]) -> list[Line]:
    """A first line with separators and no extension is a header that was not recognised."""
    paths = [(number, line.rstrip(",;").strip('"')) for number, line in lines if not re.match(r"#(\s|$)|sep=.$", line)]
    if not paths or (re.search(r"[,;\t]", paths[0][1]) and not re.search(r"^[^\t]*\.[A-Za-z]\w{1,3}$", paths[0][1])):
        return []
    return [(number, [path]) for number, path in paths]


def _split(text: str, separator: str, name: str = "") -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if name and reader.line_num > number and _has_open_quote(cells, separator):
                raise csv.Error
            yield number, [cell.strip(_BLANK) for cell in cells]
            number = reader.line_num + 1
    except csv.Error:
        if name:
            raise UsageError(f"Line {number} of {name} opens a quotation that is never closed; close it.") from None


def _has_open_quote(cells: list[str], separator: str) -> bool:
    """A cell may hold line breaks, but one that runs to a line's end with separators in it has swallowed rows."""
    return cells[-1].endswith("\n") and (separator in cells[-1] or len(cells) == 1)


def _header(lines: Iterable[Line], is_header: IsHeader) -> Line | None:
    """The first accepted line, unless that is a one-word title with a wider header under it."""
    accepted = [(number, cells) for number, cells in islice(lines, _HEAD) if any(cells) and is_header(cells)]
    wide = (line for line in accepted if sum(map(bool, line[1])) > 1)
    return next(chain(wide, accepted), None)


def _below(header: Line, lines: Iterable[Line], name: str) -> Sheet:
    start, titles = header
    width = max(index for index, title in enumerate(titles) if title) + 1
    titles = [title or f"column_{index}" for index, title in enumerate(titles[:width], 1)]
    if twice := next((title for title in titles if titles.count(title) > 1), None):
        raise UsageError(f"Line {start} of {name} has two columns named '{twice}'; rename one.")

    def rows() -> Iterator[tuple[Any, ...]]:
        for number, cells in lines:
            if (
                number <= start
                or not any(cells)
                or cells[:width] == titles
                or (re.match(r"#(\s|$)", cells[0]) and not re.search(r"\.\w{3,4}$", cells[0]))
            ):
                continue
            if any(cells[width:]):
                raise UsageError(
                    f"Line {number} of {name} has {len(cells)} cells, but the header has {width}; "
                    "put quotes around any value that holds the separator."
                )
            yield number, *cells[:width], *[""] * (width - len(cells))

    table = from_rows(rows(), pa.schema([("", pa.int64()), *((title, TEXT) for title in titles)]))
    return Sheet(name, table.remove_column(0), table.column(0))


def _from_parquet(data: bytes, name: str) -> Sheet:
    try:
        table = from_parquet(data)
    except (pa.ArrowException, OSError):
        raise UsageError(f"{name} is a damaged Parquet file; write it again.") from None
    return Sheet(name, table, pa.array(range(1, len(table) + 1)))


def _from_workbook(data: bytes, name: str, is_header: IsHeader) -> Sheet:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            pages = load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for page in pages:
            page.reset_dimensions()
            lines = [(number, [_cell(cell) or "" for cell in row]) for number, row in enumerate(page.values, 1)]
            if header := _header(lines, is_header):
                return _below(header, lines, name)
    except UsageError:
        raise
    except Exception:
        raise UsageError(f"{name} is damaged or is not an Excel workbook; save it again as .xlsx or .csv.") from None
    raise UsageError(f"No sheet of {name} has a header that names the columns needed; add one, or use --column.")


def _from_json(text: str, name: str) -> Sheet:
    def records() -> Iterator[tuple[int, dict[str, Any]]]:
        decoder, position, number = json.JSONDecoder(), 0, 1
        while start := re.compile(r"[^\s,\[\]]").search(text, position):
            number += text.count("\n", position, start.start())
            try:
                record, position = decoder.raw_decode(text, start.start())
                yield number, {key.strip(_BLANK): value for key, value in record.items()}
            except (ValueError, AttributeError):
                raise UsageError(f"Line {number} of {name} is not a JSON object; correct it.") from None
            number += text.count("\n", start.start(), position)

    titles = list(dict.fromkeys(key for _, record in records() for key in record))
    if not titles:
        raise UsageError(f"{name} is empty; give a JSON object on each line.")
    lines = ((number, [_cell(record.get(title)) or "" for title in titles]) for number, record in records())
    return _below((0, titles), lines, name)


def _cell(value: Any) -> str | None:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    return None if value is None else str(value).strip(_BLANK).encode(errors="backslashreplace").decode()
