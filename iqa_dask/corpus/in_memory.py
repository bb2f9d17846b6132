"""A manifest that a caller holds: a list of paths, a pandas DataFrame or an Arrow table."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.shards.parquet import image_columns
from iqa_dask.corpus.sheet import Sheet, cell_text
from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT

NAME = "The table"
_AT_ONCE = 20_000


def sheets_of(source: Any) -> Iterator[Sheet]:
    table = _as_table(source)
    if not len(table):
        raise UsageError("The source is empty; give at least one image.")
    if "image" in image_columns(table.schema):
        raise UsageError("The table holds images, not their paths; write it to a Parquet file, and score that.")
    for start in range(0, len(table), _AT_ONCE):
        rows = table.slice(start, _AT_ONCE)
        yield Sheet(NAME, rows, pa.array(range(start + 1, start + 1 + len(rows))))


def _as_table(source: Any) -> pa.Table:
    if type(source).__module__.startswith("pandas") and hasattr(source, "columns"):
        return pa.table({str(title): _column(values) for title, values in source.items()})
    if hasattr(source, "schema") and hasattr(source, "__arrow_c_stream__"):
        return pa.table(source)
    if isinstance(source, pa.Array | pa.ChunkedArray):
        source = source.to_pylist()
    paths = list(source) if isinstance(source, Iterable) and not isinstance(source, bytes | dict) else [source]
    if strangers := [path for path in paths if not isinstance(path, str | os.PathLike)]:
        raise UsageError(
            f"A source is a path or URL, a list of them, or a table of them, not {type(strangers[0]).__name__}; "
            "for images in memory, use score_arrays."
        )
    return pa.table({"image": pa.array(map(_as_text, paths), TEXT)})


def _column(values: Any) -> Any:
    """Arrow takes neither paths nor a mixture."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, UnicodeError):
        return pa.array(
            [None if is_absent else _as_text(value) for value, is_absent in zip(values, values.isna(), strict=True)],
            TEXT,
        )


def _as_text(value: Any) -> str | None:
    return escaped(os.fsdecode(value)) if isinstance(value, str | os.PathLike) else cell_text(value)
