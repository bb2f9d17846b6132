"""The conditions of `export --where`. What cannot be parsed is refused, and never taken for a value."""

import logging
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.columns import STATUSES
from iqa_dask.tables import ArrowColumn, among, mapped, vector_size
from iqa_dask.text import counted

Slices = Callable[[], Iterable[pa.Table]]
Test = Callable[[ArrowColumn], ArrowColumn]

_FORM = re.compile(r"\s*([^<>=!]+?)\s*(>=|<=|!=|==?|>|<)\s*(\S.*?)\s*")
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_LIKE_SYNTAX = re.compile(r"[<>=|&;,*]|^[~(\[]|\b(and|or|not|in|like)\s", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_COMPARISONS = {
    ">=": ("greater_equal", operator.ge),
    "<=": ("less_equal", operator.le),
    ">": ("greater", operator.gt),
    "<": ("less", operator.lt),
    "=": ("equal", operator.eq),
    "==": ("equal", operator.eq),
    "!=": ("not_equal", operator.ne),
}
_EXAMPLES = "'photo>=50' or 'status=ok,poor=false'"
log = logging.getLogger(__name__)


class Filter:
    """A row must meet every condition. One that lacks a score meets none on it.

    `slices` reads the table, which settles whether a text that looks like syntax is a value.
    """

    def __init__(self, texts: str | Sequence[str], schema: pa.Schema, slices: Slices) -> None:
        given = [texts] if isinstance(texts, str) else texts
        self._conditions = [_parse_condition(part, schema, slices) for text in given for part in _split(text)]

    def apply(self, slices: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Yield the rows that meet it, and then warn of an outcome that can hardly have been meant."""
        kept = unscored = 0
        for rows in slices:
            for title, test in self._conditions:
                rows = rows.filter(test(rows[title]))
            kept += len(rows)
            unscored += int((~among(rows["status"], "ok", "partial")).sum())
            yield rows
        titles = {title for title, _ in self._conditions}
        if titles and not kept:
            log.warning("No row meets --where.")
        if unscored and "poor" in titles and "status" not in titles:
            files = counted(unscored, "row that is kept has", "rows that are kept have")
            log.warning(f"{files} no score, and only for that is not poor; add --where status=ok.")


def _split(text: str) -> list[str]:
    """Split at each comma that is outside quotes, and that another condition follows."""
    hidden = re.sub(rf"(?<=[<>=])\s*({_QUOTED.pattern})", lambda found: "x" * len(found[0]), text)
    commas = [found.start() for found in re.finditer(r",(?=[^,]*[<>=])", hidden)]
    return [text[start + 1 : stop] for start, stop in zip([-1, *commas], [*commas, len(text)], strict=True)]


def _parse_condition(text: str, schema: pa.Schema, slices: Slices) -> tuple[str, Test]:
    if not (found := _FORM.fullmatch(text)):
        raise UsageError(f"--where '{text}' is not a condition; write it in quotes, like {_EXAMPLES}.")
    title, sign, written = found.groups()
    if title not in schema.names:
        raise unknown("--where column", title, schema.names)
    if vector_size(schema.field(title)):
        raise UsageError(f"--where compares single values, and {title} is a vector; choose another column.")
    is_quoted = bool(_QUOTED.fullmatch(written))
    value = written[1:-1] if is_quoted else written
    kind = schema.field(title).type
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    may_be_syntax = not is_quoted and _LIKE_SYNTAX.search(value)
    if may_be_syntax and not (is_text and any(among(rows[title], value).any() for rows in slices())):
        raise UsageError(
            f"--where '{text}' is not one condition; separate conditions by commas, like {_EXAMPLES}, "
            "and put quotes around a value that has such words or signs."
        )
    if title == "status" and value not in STATUSES:
        raise unknown("status", value, STATUSES)
    return title, _text_test(sign, value) if is_text else _number_test(title, kind, sign, value)


def _text_test(sign: str, value: str) -> Test:
    name, compare = _COMPARISONS[sign]
    if name in ("equal", "not_equal") or not _NUMBER.fullmatch(value):
        return partial(_compared, name, pa.scalar(value))

    # As letters, 1000 would come before 256, and "unknown" after it. A date still compares with a year.
    def is_met(cell: str | None) -> bool:
        if cell and _NUMBER.fullmatch(cell):
            return bool(compare(Decimal(cell), Decimal(value)))
        return bool(cell and cell[0].isdigit() and compare(cell, value))

    return partial(mapped, is_met, pa.bool_())


def _number_test(title: str, kind: pa.DataType, sign: str, value: str) -> Test:
    name, compare = _COMPARISONS[sign]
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
