"""A table as CSV, Parquet or JSON Lines."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.errors import UsageError
from iqa_dask.storage.location import Location
from iqa_dask.tables import in_python, vector_size, write_parquet
from iqa_dask.text import finite, printable

_JSON_BATCH_ROWS = 2_000
_JSON_BOOLEANS = ("poor", "keep", "audit_keep", "best")  # columns that CSV spells true and false
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(file: Location, schema: pa.Schema, slices: Iterable[pa.Table], draft: Path) -> None:
    """Write a table in the format of the file's ending, through `draft`, so that the file appears whole."""
    check_suffix(file.suffix)
    if file.suffix == ".parquet":
        write_parquet(draft, schema, map(without_nan, slices))
    else:
        with draft.open("wb") as out:
            out.writelines(_json_lines(slices) if file.suffix == ".jsonl" else as_csv(schema, slices))
    file.upload(draft)
    draft.unlink()


def check_suffix(suffix: str, also: Sequence[str] = ()) -> None:
    *others, last = known = (".csv", ".parquet", ".jsonl", *also)
    if suffix not in known:
        raise UsageError(f"Tables cannot be written as '{suffix}'; end the name with {', '.join(others)} or {last}.")


def without_nan(rows: pa.Table) -> pa.Table:
    """Replace NaN by null. DuckDB and polars rank NaN above every number, so it would pass any `>=`."""
    columns = [pc.if_else(pc.is_nan(one), None, one) if pa.types.is_floating(one.type) else one for one in rows.columns]
    return pa.table(columns, schema=rows.schema)


def _strict_json(record: dict[str, Any]) -> dict[str, Any]:
    """Replace NaN and infinity, which JSON lacks, by null, and add a note for infinity."""
    infinite = [name for name, value in record.items() if _has_infinity(value)]
    notes = "; ".join(filter(None, [record.get("notes"), *(f"{name} is infinite" for name in infinite)]))
    return dict(finite(record), **({"notes": notes} if infinite else {}))


def _has_infinity(value: Any) -> bool:
    if isinstance(value, list):
        return math.inf in value or -math.inf in value
    return isinstance(value, float) and math.isinf(value)


def as_csv(schema: pa.Schema, slices: Iterable[pa.Table], for_terminal: bool = False) -> Iterator[bytes]:
    """Yield a table as pieces of CSV. Vectors are left out, since a cell holds one value."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet would run it as a formula.
            value = f"'{value}" if value.startswith(_FORMULA_STARTS) else value
            return printable(value) if for_terminal else value
        return None if value != value else value  # NaN

    def lines(rows: Any) -> bytes:
        csv.writer(out := io.StringIO(), lineterminator="\n").writerows(map(cell, row) for row in rows)
        return out.getvalue().encode()

    titles = [field.name for field in schema if not vector_size(field)]
    spelt = [name for name in titles if name in _JSON_BOOLEANS and pa.types.is_boolean(schema.field(name).type)]
    yield lines([titles])
    for table in slices:
        columns = [table[name].cast(pa.string()) if name in spelt else table[name] for name in titles]
        for piece in in_python(*columns):
            yield lines(zip(*piece, strict=True))


def _json_lines(slices: Iterable[pa.Table]) -> Iterator[bytes]:
    for table in slices:
        for batch in table.to_batches(_JSON_BATCH_ROWS):
            yield "".join(
                json.dumps(_strict_json(record), allow_nan=False) + "\n" for record in batch.to_pylist()
            ).encode()
