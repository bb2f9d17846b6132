"""The plain form of a condition: a column, a sign, and a value that needs no quotes, as in `txt=a red car`."""

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.columns import STATUSES
from iqa_dask.tables import ArrowColumn, among, mapped, vector_size

ReadColumns = Callable[[Sequence[str]], Iterable[pa.Table]]
"""Reads a whole table in slices, which have at least the named columns."""
Test = Callable[[ArrowColumn], ArrowColumn]

_FORM = re.compile(r"\s*([^<>=!]+?)\s*(>=|<=|!=|==?|>|<)\s*(\S.*?)\s*")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_LIKE_SYNTAX = re.compile(r"[<>=|&;,*]|^[~(\['\"`]|\b(and|or|not|in|like)[\s(]", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
COMPARISONS = {
    ">=": ("greater_equal", operator.ge),
    "<=": ("less_equal", operator.le),
    ">": ("greater", operator.gt),
    "<": ("less", operator.lt),
    "=": ("equal", operator.eq),
    "==": ("equal", operator.eq),
    "!=": ("not_equal", operator.ne),
}


def plain_conditions(text: str, schema: pa.Schema, read: ReadColumns) -> list[tuple[str, str, Test]] | None:
    """Return the text, the column and the test of each condition, or None unless all have the plain form."""
    try:
        return [(part.strip(), *_parse_condition(part, schema, read)) for part in _split(text)]
    except UsageError:
        return None


def value_test(field: pa.Field, sign: str, value: str) -> Test:
    """Make the test of a column against a value as it is written."""
    if field.name == "status" and value not in STATUSES:
        raise unknown("status", value, STATUSES)
    return _text_test(sign, value) if is_text(field.type) else _number_test(field.name, field.type, sign, value)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _split(text: str) -> list[str]:
    """Split at each comma that is outside quotes, and that another condition follows."""
    hidden = re.sub(rf"(?<=[<>=])\s*({_QUOTED.pattern})", lambda found: "x" * len(found[0]), text)
    commas = [found.start() for found in re.finditer(r",(?=[^,]*[<>=])", hidden)]
    return [text[start + 1 : stop] for start, stop in zip([-1, *commas], [*commas, len(text)], strict=True)]


def _parse_condition(text: str, schema: pa.Schema, read: ReadColumns) -> tuple[str, Test]:
    found = _FORM.fullmatch(text)
    if not found or found[1] not in schema.names or vector_size(schema.field(found[1])):
        raise UsageError("It names no column of single values.")
    title, sign, written = found.groups()
    is_quoted = bool(_QUOTED.fullmatch(written))
    value = written[1:-1] if is_quoted else written
    # What looks like syntax is a value only if some row has it.
    may_be_syntax = not is_quoted and _LIKE_SYNTAX.search(value)
    field = schema.field(title)
    if may_be_syntax and not (is_text(field.type) and any(among(rows[title], value).any() for rows in read([title]))):
        raise UsageError("It is more than one condition.")
    return title, value_test(field, sign, value)


def _text_test(sign: str, value: str) -> Test:
    name, compare = COMPARISONS[sign]
    if name in ("equal", "not_equal") or not _NUMBER.fullmatch(value):
        return partial(_compared, name, pa.scalar(value))

    # As letters, 1000 would come before 256, and "unknown" after it. A date still compares with a year.
    def is_met(cell: str | None) -> bool:
        if cell and _NUMBER.fullmatch(cell):
            return bool(compare(Decimal(cell), Decimal(value)))
        return bool(cell and cell[0].isdigit() and compare(cell, value))

    return partial(mapped, is_met, pa.bool_())


def _number_test(title: str, kind: pa.DataType, sign: str, value: str) -> Test:
    name, compare = COMPARISONS[sign]
    if pa.types.is_boolean(kind):
        if value.lower() not in ("true", "false"):
            raise UsageError(f"--where compares {title} with true or false, not '{value}'.")
        return partial(_compared, name, pa.scalar(value.lower() == "true"))
    if not _NUMBER.fullmatch(value) and value.lower().lstrip("+-") not in ("inf", "infinity"):
        raise UsageError(f"--where compares {title} with a number, not '{value}'.")
    if pa.types.is_floating(kind):
        return partial(_compared, name, pa.scalar(float(value)))
    try:  # as a float, an id of 64 bits would equal its neighbours
        return partial(_compared, name, pa.scalar(int(value), kind))
    except (ValueError, OverflowError):
        return partial(mapped, lambda cell: cell is not None and compare(cell, Decimal(value)), pa.bool_())


def _compared(function: str, value: pa.Scalar, column: ArrowColumn) -> ArrowColumn:
    is_met = pc.call_function(function, [column, value])
    return pc.and_(is_met, pc.invert(pc.is_nan(column))) if pa.types.is_floating(column.type) else is_met
