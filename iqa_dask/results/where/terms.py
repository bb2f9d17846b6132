"""What an expression is made of: terms that have a type, and give a value for each row. What is absent is null."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.where.plain import ReadColumns, is_text
from iqa_dask.tables import ArrowColumn, attributes, numbers, vector_size

Kind = Literal["number", "text", "truth"]

_PERCENTILE = "_percentile"
_OF_THE_SIZE: dict[str, np.ufunc] = {"aspect": np.divide, "short_side": np.minimum, "pixels": np.multiply}


@dataclass(frozen=True)
class Term:
    """`values` takes a slice of the table, and the number of its first row."""

    kind: Kind
    values: Callable[[pa.Table, int], ArrowColumn]
    titles: frozenset[str] = frozenset()  # of the columns that it reads
    field: pa.Field | None = None  # if it is just a column
    written: str | None = None  # if it is just a value


def constant(kind: Kind, value: object, written: str) -> Term:
    return Term(kind, lambda rows, start: pa.repeat(value, len(rows)), written=written)


def as_floats(column: ArrowColumn) -> ArrowColumn:
    floats = column.cast(pa.float64(), safe=False)
    return pc.if_else(pc.is_nan(floats), None, floats)


class Names:
    """The names that an expression may use: a table's columns, and those that follow from them."""

    def __init__(self, schema: pa.Schema, read: ReadColumns, database: Database) -> None:
        self._schema = schema
        self._read = read
        self._database = database
        self._ranks = cache(self._rank)

    def __contains__(self, name: str) -> bool:
        return not {name, name.removesuffix(_PERCENTILE)}.isdisjoint([*self._schema.names, *_OF_THE_SIZE])

    def term(self, name: str) -> Term:
        if name in self._schema.names:
            return _column(self._schema.field(name))
        if name in _OF_THE_SIZE:
            return Term("number", lambda rows, start: _of_the_size(name, rows), frozenset(["width", "height"]))
        if name in self:
            return self.percentile(name.removesuffix(_PERCENTILE))
        # As of "free-energy", which reads as a difference.
        if longer := next((title for title in self._schema.names if title.startswith(f"{name}_")), None):
            raise UsageError(f"Unknown column '{name}'; did you mean '{longer}'?")
        raise unknown("column", name, [*self._schema.names, *_OF_THE_SIZE])

    def percentile(self, name: str) -> Term:
        """Place each value among those of all rows that have one, from 0 for the worst to 100 for the best."""
        term = self.term(name)
        if term.kind != "number":
            raise UsageError(f"A percentile is of numbers, and {name} has none.")

        def values(rows: pa.Table, start: int) -> ArrowColumn:
            return self._ranks(name).slice(start, start + len(rows))["rank"]

        return Term("number", values, term.titles)

    def _rank(self, name: str) -> Table:
        term, start = self.term(name), 0
        values = self._database.create_table("values", pa.schema({"value": pa.float64()}))
        for rows in self._read(sorted(term.titles)):
            values.append(pa.table({"value": as_floats(term.values(rows, start))}))
            start += len(rows)
        is_lower_better = term.field is not None and attributes(term.field).get("direction") == "lower"
        # Equal values share the middle of their places, so that `>= 70` and `> 70` both keep the best 3 of 10.
        ranks = self._database.create_table_as(
            "ranks",
            f"""WITH counted AS (SELECT value, count(*) AS count FROM {values} WHERE value IS NOT NULL GROUP BY value),
            ranked AS (
                SELECT value, sum(count) OVER (ORDER BY value {"DESC" if is_lower_better else ""}) - count / 2 AS place
                FROM counted
            )
            SELECT (100 * place / (SELECT count(value) FROM {values}))::DOUBLE AS rank
            FROM {values} AS own LEFT JOIN ranked USING (value) ORDER BY own.rowid""",
        )
        values.drop()
        return ranks


def _column(field: pa.Field) -> Term:
    if vector_size(field):
        raise UsageError(f"It compares single values, and {field.name} is a vector; choose another column.")
    kind: Kind = "text" if is_text(field.type) else "truth" if pa.types.is_boolean(field.type) else "number"

    def values(rows: pa.Table, start: int) -> ArrowColumn:
        return as_floats(rows[field.name]) if pa.types.is_floating(field.type) else rows[field.name]

    return Term(kind, values, frozenset([field.name]), field)


def _of_the_size(name: str, rows: pa.Table) -> ArrowColumn:
    """Work a figure out from the sides, which are 0 where the image was not decoded."""
    width, height = (numbers(rows[side], 0).astype(float) for side in ("width", "height"))
    return pa.array(_OF_THE_SIZE[name](width, height.clip(1)), mask=height == 0)
