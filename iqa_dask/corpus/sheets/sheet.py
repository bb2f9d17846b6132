"""A table's cells, and how they read as text or numbers."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT, ArrowColumn, mapped, mask

BLANK = " \t\xa0\u200b\ufeff\u202f"
ABSENT = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")
_LONGEST_SHOWN = 80
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"


@dataclass
class Sheet:
    """Cells are text, so that `001` and `NA` stay as written, unless the format has types of its own."""

    name: str
    cells: pa.Table
    lines: ArrowColumn

    @classmethod
    def joined(cls, slices: Sequence["Sheet"]) -> "Sheet":
        lines = pa.concat_tables(pa.table({"": one.lines}) for one in slices).column(0)
        return cls(slices[0].name, pa.concat_tables(one.cells for one in slices), lines)

    def text(self, column: str) -> ArrowColumn:
        cells = self.cells[column]
        try:
            trimmed = pc.utf8_trim(cells.cast(TEXT), BLANK)
        except pa.ArrowException:
            return mapped(cell_text, TEXT, cells)
        return pc.if_else(pc.equal(trimmed, ""), None, trimmed)

    def numbers(self, column: str) -> ArrowColumn:
        cells = self.cells[column]
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return pc.if_else(pc.is_nan(cells), None, cells.cast(pa.float64(), safe=False))
        written = self.text(column)
        written = pc.if_else(pc.is_in(pc.utf8_lower(written), pa.array(ABSENT, TEXT)), None, written)
        plain = pc.replace_substring(pc.replace_substring(written, "−", "-"), ",", ".")
        self.refuse(pc.invert(pc.match_substring_regex(plain, _NUMBER)), column, "which is not a number; correct it")
        if mask(pc.match_substring_regex(written, r"\.\d")).any():
            thousands = pc.match_substring_regex(written, r"^[+-]?[1-9]\d{0,2},\d{3}$")
            self.refuse(thousands, column, "where the comma could mark thousands or decimals; use a point or nothing")
        return plain.cast(pa.float64())

    def is_mostly_numbers(self, column: str) -> bool:
        """Tell whether most cells are numbers, so that one mistyped cell is reported, and does not hide its column."""
        written = pc.replace_substring(pc.replace_substring(self.text(column), "−", "-"), ",", ".").drop_null()
        written = written.filter(pc.invert(pc.is_in(pc.utf8_lower(written), pa.array(ABSENT, TEXT))))
        return bool(len(written) and mask(pc.match_substring_regex(written, _NUMBER)).mean() > 0.5)

    def kind(self, column: str) -> pa.DataType:
        """Choose a column's type: numbers where every cell is one and nothing is lost by it, else text; null if no cell
        tells.
        """
        if _is_typed(self.cells[column]):
            return self.cells[column].type
        written = self.text(column)
        if written.null_count == len(written):
            return pa.null()
        if mask(pc.match_substring_regex(written, r"^\+|^0\d|^\d{16,}$|^\d+[eE]\d+$")).any():
            return TEXT
        try:
            values = self.numbers(column)
        except UsageError:
            return TEXT
        if values.null_count == len(values):
            return pa.null()
        is_whole = not values.null_count and mask(pc.match_substring_regex(written, r"^-?\d+$")).all()
        return pa.int64() if is_whole else pa.float64()

    def typed(self, column: str, kind: pa.DataType | None = None) -> ArrowColumn:
        kind = self.kind(column) if kind is None else kind
        if _is_typed(self.cells[column]):
            return self.cells[column]
        return self.text(column) if kind in (TEXT, pa.null()) else self.numbers(column).cast(kind, safe=False)

    def plain_cells(self) -> pa.Table:
        """Return the cells, with whatever is not a number or a boolean as text."""
        cells = self.cells
        return pa.table(
            {title: cells[title] if _is_typed(cells[title]) else self.text(title) for title in cells.column_names}
        )

    def refuse(self, wrong: ArrowColumn, column: str, why: str) -> None:
        """Raise for the first row that is marked `wrong`, naming its line and its value."""
        if (found := mask(wrong)).any():
            at = int(found.argmax())
            value = str(self.cells[column][at].as_py() or "")
            shown = value if len(value) <= _LONGEST_SHOWN else f"{value[:_LONGEST_SHOWN]}..."
            raise UsageError(f"Line {self.lines[at]} of {self.name} has '{shown}' as {column}, {why}.")


def _is_typed(cells: ArrowColumn) -> bool:
    return bool(pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type) or pa.types.is_boolean(cells.type))


def cell_text(value: Any) -> str | None:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str)
    return None if value is None else str(value).strip(BLANK).encode(errors="backslashreplace").decode()
