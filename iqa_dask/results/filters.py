"""The conditions of `export --where`."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError, unknown
from iqa_dask.tables import vector_size

_FORM = re.compile(r"\s*([^<>=!]+?)\s*(>=|<=|!=|==?|>|<)\s*(\S.*?)\s*")
_COMPARISONS = {
    ">=": "greater_equal",
    "<=": "less_equal",
    ">": "greater",
    "<": "less",
    "=": "equal",
    "==": "equal",
    "!=": "not_equal",
}


class Filter:
    """A row must meet every condition. One that lacks a score meets none on it."""

    def __init__(self, texts: str | Sequence[str], schema: pa.Schema) -> None:
        given = [texts] if isinstance(texts, str) else texts
        self._conditions = [
            _parse_condition(part, schema) for text in given for part in re.split(r",(?=[^,]*[<>=])", text)
        ]

    def apply(self, rows: pa.Table) -> pa.Table:
        for title, comparison, value in self._conditions:
            rows = rows.filter(pc.call_function(comparison, [rows[title], pa.scalar(value)]))
            if pa.types.is_floating(rows[title].type):
                rows = rows.filter(pc.invert(pc.is_nan(rows[title])))
        return rows


def _parse_condition(text: str, schema: pa.Schema) -> tuple[str, str, object]:
    if not (found := _FORM.fullmatch(text)):
        raise UsageError(f"--where '{text}' is not a condition; write it in quotes, like 'photo>=50' or 'poor=false'.")
    title, comparison, written = found[1], _COMPARISONS[found[2]], found[3].strip("'\"")
    if title not in schema.names:
        raise unknown("--where column", title, schema.names)
    if vector_size(schema.field(title)):
        raise UsageError(f"--where compares single values, and {title} is a vector; choose another column.")
    kind = schema.field(title).type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return title, comparison, written
    try:
        value = {"true": True, "false": False}[written.lower()] if pa.types.is_boolean(kind) else float(written)
    except (KeyError, ValueError):
        wanted = "true or false" if pa.types.is_boolean(kind) else "a number"
        raise UsageError(f"--where compares {title} with {wanted}, not '{written}'.") from None
    return title, comparison, value
