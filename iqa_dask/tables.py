"""Small steps on Arrow tables, which hold one slice of the rows."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from importlib.abc import MetaPathFinder
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from iqa_dask.arrays import Array
from iqa_dask.errors import parsing

TEXT = pa.large_string()
ArrowColumn = Any  # an Arrow array, chunked or not
_PYTHON_ROWS = 20_000  # rows that exist as Python objects
SLICE_BYTES = 1 << 25  # of a slice whose rows are wide, as with vectors
_ABOUT = b"iqa-dask"


def from_rows(rows: Iterable[tuple[Any, ...]], schema: pa.Schema) -> pa.Table:
    pieces, remaining = [schema.empty_table()], iter(rows)
    while piece := list(islice(remaining, _PYTHON_ROWS)):
        pieces.append(pa.table([list(values) for values in zip(*piece, strict=True)], schema=schema))
    return pa.concat_tables(pieces).combine_chunks()


def in_python(*columns: ArrowColumn) -> Iterator[list[list[Any]]]:
    for start in range(0, len(columns[0]), _PYTHON_ROWS):
        yield [column[start : start + _PYTHON_ROWS].to_pylist() for column in columns]


def mapped(function: Callable[..., Any], kind: pa.DataType, *columns: ArrowColumn) -> ArrowColumn:
    """Apply a Python function to each row of some columns, holding only a few rows as objects at a time."""
    return pa.chunked_array([pa.array(map(function, *piece), kind) for piece in in_python(*columns)], kind)


def text(value: str | None) -> pa.Scalar:
    return pa.scalar(value, TEXT)


def joined(*pieces: ArrowColumn | str, between: str = "") -> ArrowColumn:
    """Join texts row by row, leaving out what is absent."""
    whole = text("")
    for piece in pieces:
        following = text(piece) if isinstance(piece, str) else piece.fill_null("")
        gap = pc.if_else(pc.or_(pc.equal(whole, ""), pc.equal(following, "")), text(""), text(between))
        whole = pc.binary_join_element_wise(whole, following, gap)
    return whole


def where(condition: Array, value: str | ArrowColumn) -> ArrowColumn:
    """Put text in the chosen rows, and null elsewhere."""
    return pc.if_else(condition, text(value) if isinstance(value, str) else value, text(None))


def mask(column: ArrowColumn) -> Array:
    return np.asarray(column.fill_null(False), bool)


def valid(column: ArrowColumn) -> Array:
    return mask(column.is_valid())


def among(column: ArrowColumn, *values: str) -> Array:
    return mask(pc.is_in(column, pa.array(values, TEXT)))


def numbers(column: ArrowColumn, absent: float = np.nan) -> Array:
    """Convert a column of numbers, with `absent` for its nulls."""
    return np.asarray(column.fill_null(absent) if column.null_count else column)


def as_numpy(column: ArrowColumn) -> Array:
    """Convert a column, with '' for absent text and NaN for absent numbers.

    Whole numbers with gaps become floats, or text if floats would round them.
    """
    if column.null_count and is_beyond_floats(column):
        column = column.cast(TEXT)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        coded = column.fill_null("").combine_chunks().dictionary_encode()
        return np.asarray(coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()])
    return np.asarray((column.cast(pa.float64()) if column.null_count else column).to_numpy())


def is_beyond_floats(column: ArrowColumn) -> bool:
    """Tell whether a column has whole numbers that a float cannot hold exactly."""
    extremes = pc.min_max(column).as_py().values() if pa.types.is_integer(column.type) else ()
    return any(abs(value or 0) > 2**53 for value in extremes)


def vector_size(field: pa.Field) -> int | None:
    """Return the length of each vector in this column, or None if it has one value a row."""
    return attributes(field).get("size") if pa.types.is_list(field.type) or pa.types.is_large_list(field.type) else None


def vector_dtype(field: pa.Field) -> np.dtype[Any]:
    return np.dtype(str(attributes(field).get("precision", "float64")))


def half_matrix(column: ArrowColumn, size: int) -> Array:
    """Unpack vectors that are bytes of 16-bit floats. One that is empty or null becomes a row of NaN."""
    is_there = mask(pc.equal(pc.binary_length(column), 2 * size))
    packed = pa.chunked_array(column.filter(is_there)).combine_chunks().cast(pa.binary(2 * size))
    matrix = np.full((len(column), size), np.nan, np.float16)
    values = np.frombuffer(packed.buffers()[1] or b"", "<f2", len(packed) * size, packed.offset * 2 * size)
    matrix[is_there] = values.reshape(-1, size)
    return matrix


def dimensions_of(field: pa.Field) -> tuple[str, ...]:
    """Name the dimensions that a column has as a variable of zarr or xarray."""
    return ("row", f"{field.name}_dim") if vector_size(field) else ("row",)


def variable_values(table: pa.Table, field: pa.Field) -> Array:
    """Convert a column for zarr or xarray. Vectors make a matrix, in which an absent one is a row of NaN."""
    column = table[field.name]
    if not (size := vector_size(field)):
        return as_numpy(column)
    matrix = np.full((len(table), size), np.nan, vector_dtype(field))
    matrix[valid(column)] = np.asarray(pc.list_flatten(column)).reshape(-1, size)
    return matrix


def as_vectors(matrix: Array) -> ArrowColumn:
    """Convert a matrix to a column of lists, with null for a row of NaN."""
    is_absent = np.isnan(matrix).all(axis=1)
    offsets = np.append(0, np.cumsum(~is_absent)) * matrix.shape[1]
    values = matrix[~is_absent].ravel().astype(np.promote_types(matrix.dtype, np.float32))  # few read 16-bit Parquet
    return pa.LargeListArray.from_arrays(offsets, values, mask=pa.array(is_absent))


def side_by_side(rows: pa.Table, others: pa.Table | None) -> pa.Table:
    """Put the columns of another table of the same rows after these."""
    if others is None or not others.num_columns:
        return rows
    schema = pa.schema([*rows.schema, *others.schema], rows.schema.metadata)
    return pa.table([*rows.columns, *others.columns], schema=schema)


def positions(keys: ArrowColumn, within: ArrowColumn) -> ArrowColumn:
    """Find where each key first occurs, or null."""
    return pc.index_in(keys, within, skip_nulls=True)


def groups(column: ArrowColumn) -> Array:
    """Assign a number for each distinct value, in order of appearance."""
    return np.asarray(pc.index_in(column, pc.unique(column)))


def firsts(column: ArrowColumn) -> Array:
    """Find where each distinct value first occurs."""
    return np.asarray(np.unique(groups(column), return_index=True)[1])


def attributes(part: pa.Schema | pa.Field) -> dict[str, Any]:
    """Read what `with_attributes` attached to a table's schema or to a field."""
    return dict(json.loads((part.metadata or {}).get(_ABOUT, "{}")))


def with_attributes(table: pa.Table, about: Mapping[str, Any], columns: Mapping[str, Any] | None = None) -> pa.Table:
    """Attach attributes to the table, and to the named columns."""
    fields = (
        field.with_metadata({_ABOUT: json.dumps(columns[field.name])}) if columns and field.name in columns else field
        for field in table.schema
    )
    return pa.table(table.columns, schema=pa.schema(fields, {_ABOUT: json.dumps(about)}))


@cache
def spare_pandas() -> None:
    """Keep Arrow from importing pandas, which takes half a second, only to see whether a list is a Series.

    It looks once, so pandas is hidden for that look. This is for processes that are ours alone.
    """
    sys.meta_path.insert(0, hiding := _HidingPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(hiding)


class _HidingPandas(MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: Any = None) -> None:
        if name == "pandas":
            raise ImportError(name)


def to_parquet(table: pa.Table) -> bytes:
    pq.write_table(table, sink := pa.BufferOutputStream(), compression="zstd", write_page_checksum=True)
    return bytes(sink.getvalue().to_pybytes())


def from_parquet(data: bytes) -> pa.Table:
    with parsing():
        return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(use_threads=False)


def write_parquet(file: Path, schema: pa.Schema, slices: Iterable[pa.Table]) -> Path:
    with file.open("wb") as out, pq.ParquetWriter(out, schema, compression="zstd", write_page_checksum=True) as writer:
        for rows in slices:
            writer.write_table(rows)
    return file


def parquet_slices(stream: IO[bytes]) -> Iterator[pa.Table]:
    """Yield an empty table with the schema, and then the rows. Raise `CorruptError` on reaching damage."""
    with parsing():
        file = pq.ParquetFile(stream, page_checksum_verification=True, buffer_size=1 << 20, pre_buffer=False)
        yield file.schema_arrow.empty_table()
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        bytes_per_row = max((group.total_byte_size // max(group.num_rows, 1) for group in groups), default=0)
        batch_size = min(max(SLICE_BYTES // max(bytes_per_row, 1), 1), 1 << 16)
        for batch in file.iter_batches(batch_size, use_threads=False):
            yield pa.Table.from_batches([batch], file.schema_arrow)
