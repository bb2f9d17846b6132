"""The types of carried fields. Numbers stay numbers, whatever stands for the absent ones, and whole ones stay exact."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.sheets.sheet import ABSENT, BLANK, cell_text
from iqa_dask.database.spool import Spool
from iqa_dask.tables import TEXT, ArrowColumn

_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d{0,30})(\.\d+)?")
_NUMERIC = pa.int64(), pa.uint64(), pa.float64()


def as_column(values: Sequence[Any]) -> pa.Array:
    """Make one shard's column. Text counts as numbers only beside real ones, since ids are often written as text."""
    values = [None if _is_blank(value) else value for value in values]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds <= {bool}:
        return pa.array(values)
    for kind in _NUMERIC if kinds & {int, float} else ():
        if (numbers := _as_numbers(values, kind)) is not None:
            return numbers
    return pa.array(map(cell_text, values), TEXT)


def common_schema(indexes: Sequence[Spool], prefix: str) -> pa.Schema:
    """Choose, for each column with this prefix, the type that holds its values in all the shards."""
    kinds: dict[str, set[pa.DataType]] = {}
    for field in (field for index in indexes for field in index.schema if field.name.startswith(prefix)):
        kinds.setdefault(field.name, set()).update({field.type} - {pa.null()})

    def columns(title: str) -> Iterable[ArrowColumn]:
        return (rows[title] for index in indexes if title in index.schema.names for rows in index.slices())

    def widest(title: str, found: set[pa.DataType]) -> pa.DataType:
        if len(found) == 1:
            return next(iter(found))
        for kind in _NUMERIC if found & set(_NUMERIC) else ():
            if all(one.type == kind or _as_numbers(one.to_pylist(), kind) is not None for one in columns(title)):
                return kind
        return TEXT

    return pa.schema({title: widest(title, found) for title, found in kinds.items()})


def converted(column: ArrowColumn, kind: pa.DataType) -> ArrowColumn:
    """Give a shard's column the type that `common_schema` chose."""
    return _as_numbers(column.to_pylist(), kind) if column.type == TEXT and kind != TEXT else column.cast(kind)


def _is_blank(value: Any) -> bool:
    return not value.strip(BLANK) if isinstance(value, str) else isinstance(value, float) and math.isnan(value)


def _as_numbers(values: Iterable[Any], kind: pa.DataType) -> pa.Array | None:
    """Convert values to this type, or return None if one would be lost or changed."""
    numbers = []
    for value in values:
        if isinstance(value, str) and value.strip().lower() in ABSENT:
            value = None
        elif isinstance(value, str) and (written := _JSON_NUMBER.fullmatch(value.strip())):
            value = float(value) if written[2] else int(value)
        if value is not None and type(value) not in ((int, float) if kind == pa.float64() else (int,)):
            return None
        numbers.append(value)
    try:
        return pa.array(numbers, kind)
    except (pa.ArrowException, OverflowError):
        return None
