"""A manifest that a caller holds: a list of paths, a pandas DataFrame or an Arrow table."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sheets.sheet import Sheet, cell_text
from iqa_dask.corpus.sources.manifest import from_sheets
from iqa_dask.corpus.sources.shards.parquet import image_columns
from iqa_dask.errors import UsageError
from iqa_dask.tables import TEXT

NAME = "The table"
_ROWS_PER_SHEET = 20_000


def open_in_memory(request: SourceRequest) -> Corpus | None:
    """Open a table that the caller holds, as a manifest in the working folder."""
    if request.is_path:
        return None
    sheets = _sheets_of(request.source)
    return from_sheets(request.database, sheets, request.location, request.reference, request.selection)


def _sheets_of(source: Any) -> Iterator[Sheet]:
    table = _as_table(source)
    if not len(table):
        raise UsageError("The source is empty; give at least one image.")
    if "image" in image_columns(table.schema):
        raise UsageError("The table holds images, not their paths; write it to a Parquet file, and score that.")
    for start in range(0, len(table), _ROWS_PER_SHEET):
        rows = table.slice(start, _ROWS_PER_SHEET)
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
    """Convert a pandas column, as text if it holds paths or a mixture, which Arrow does not take."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, UnicodeError):
        return pa.array(
            [None if is_absent else _as_text(value) for value, is_absent in zip(values, values.isna(), strict=True)],
            TEXT,
        )


def _as_text(value: Any) -> str | None:
    return escaped(os.fsdecode(value)) if isinstance(value, str | os.PathLike) else cell_text(value)
