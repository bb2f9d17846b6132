"""A table as CSV, Parquet or JSON Lines."""

import csv
import io
import json
import math
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from iqa_dask.errors import UsageError
from iqa_dask.tables import slices, to_parquet
from iqa_dask.text import finite, printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def encode(table: pa.Table, suffix: str, for_terminal: bool = False) -> Iterator[bytes]:
    check_suffix(suffix)
    if suffix == ".parquet":
        return iter([to_parquet(table)])
    return _json_lines(table) if suffix == ".jsonl" else _csv(table, for_terminal)


def check_suffix(suffix: str) -> None:
    if suffix not in (".csv", ".parquet", ".jsonl"):
        raise UsageError(f"Tables cannot be written as '{suffix}'; end the name with .csv, .parquet or .jsonl.")


def strict(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has neither NaN nor infinity, so they become null, and infinity gets a note."""
    infinite = [name for name, value in record.items() if isinstance(value, float) and math.isinf(value)]
    notes = "; ".join(filter(None, [record.get("notes"), *(f"{name} is infinite" for name in infinite)]))
    return dict(finite(record), **({"notes": notes} if infinite else {}))


def _csv(table: pa.Table, for_terminal: bool) -> Iterator[bytes]:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            value = f"'{value}" if value.startswith(_FORMULA_STARTS) else value
            return printable(value) if for_terminal else value
        return None if value != value else value

    def lines(rows: Any) -> bytes:
        csv.writer(out := io.StringIO(), lineterminator="\n").writerows(map(cell, row) for row in rows)
        return out.getvalue().encode()

    yield lines([table.column_names])
    for piece in slices(*table.columns):
        yield lines(zip(*piece, strict=True))


def _json_lines(table: pa.Table) -> Iterator[bytes]:
    names = table.column_names
    for piece in slices(*table.columns):
        records = (strict(dict(zip(names, row, strict=True))) for row in zip(*piece, strict=True))
        yield "".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode()
