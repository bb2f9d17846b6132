"""A table as a zarr group with the one dimension `row`, which xarray opens. Both ways go a chunk at a time."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from iqa_dask.database.connection import SLICE_ROWS, SlicedTable, rows_per_slice
from iqa_dask.storage.base import REQUESTS_AT_ONCE, MissingError
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import CODECS, ZarrStore
from iqa_dask.tables import (
    TEXT,
    as_numpy,
    as_vectors,
    attributes,
    dimensions_of,
    is_beyond_floats,
    variable_values,
    vector_dtype,
    vector_size,
    with_attributes,
)

ROOT = "zarr.json"
_ORIGINAL_TYPE = "original_type"


def write_zarr_table(group: Location, table: SlicedTable, keep: tuple[str, ...] = ()) -> None:
    """Replace the group, but for the paths that start with `keep`.

    The root's metadata goes first and returns last, so that a reader gets a whole table or an error.
    """
    draft = table.database.new_file(".zarr")
    root, names = _encode(table, draft)

    def is_intact(name: str) -> bool:
        return (group / name).read_if_present() == (draft / name).read_bytes()

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        if (group / ROOT).read_if_present() != root or not all(pool.map(is_intact, names)):
            present = [entry.path for entry in group.walk() if not entry.path.endswith("/")]
            (group / ROOT).delete()
            group.delete_all(name for name in present if name and name not in names and not name.startswith(keep))
            list(pool.map(lambda name: (group / name).upload(draft / name), sorted(names)))
            (group / ROOT).write(root)
    shutil.rmtree(draft)


def read_zarr_table(group: Location) -> Iterator[pa.Table]:
    """Yield at least one slice. If the table was not whole throughout, raise after the last."""
    root = (group / ROOT).read()
    store = ZarrStore(group)
    opened = zarr.open_group(store, mode="r+", zarr_format=3)
    about: dict[str, Any] = dict(opened.attrs)
    arrays: dict[str, Any] = {name: opened[name] for name in about.pop("columns")}
    columns_about = {name: dict(array.attrs) for name, array in arrays.items()}
    originals = {name: about.pop(_ORIGINAL_TYPE) for name, about in columns_about.items() if _ORIGINAL_TYPE in about}
    length = next(iter(arrays.values())).shape[0]
    step = min(array.chunks[0] for array in arrays.values())
    for start in range(0, max(length, 1), step):
        columns = {name: _as_arrow(array[start : start + step]) for name, array in arrays.items()}
        columns |= {name: _with_gaps(columns[name], kind) for name, kind in originals.items()}
        yield with_attributes(pa.table(columns), about, columns_about)
    if None in store.stamps.values() or (group / ROOT).read() != root:
        raise MissingError(f"{group} is incomplete or is being rewritten; run its job again.")


def _as_arrow(values: Any) -> pa.Array:
    if values.ndim == 2:
        return as_vectors(values)
    return pa.array(values.astype(object), TEXT) if values.dtype.kind in "TO" else pa.array(values)


def _with_gaps(stored: pa.Array, kind: str) -> pa.Array:
    """Give whole numbers or booleans their type again, and nulls where they were absent."""
    is_absent = pc.equal(stored, "") if stored.type == TEXT else pc.is_nan(stored)
    return pc.if_else(is_absent, None, stored).cast(pa.type_for_alias(kind))


def _encode(table: SlicedTable, folder: Path) -> tuple[bytes, set[str]]:
    """Write the group into `folder`. Return its root metadata, and the name of every other object."""
    group = zarr.create_group(folder)
    length = len(table)
    arrays = {field.name: _create_array(group, table, field, length) for field in table.schema}
    start = 0
    for rows in table.slices():
        for field in table.schema:
            array = arrays[field.name]
            values = as_numpy(rows[field.name].cast(TEXT)) if array.dtype.kind in "TO" else variable_values(rows, field)
            array[start : start + len(rows)] = values
        start += len(rows)
    names = {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}
    digest = hashlib.sha256()
    for name in sorted(names):
        digest.update(name.encode(errors="surrogateescape") + (folder / name).read_bytes())
    group.attrs.update(attributes(table.schema), columns=table.schema.names, digest=digest.hexdigest())
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in zarr's specification
        zarr.consolidate_metadata(group.store)
    return json.dumps(json.loads((folder / ROOT).read_bytes()), allow_nan=False).encode(), names - {ROOT}


def _dtype(table: SlicedTable, field: pa.Field) -> np.dtype[Any]:
    """Choose a column's type.

    Whole numbers with nulls become floats, which have a value for what is absent; or text, if floats would round them.
    """
    if vector_size(field):
        return vector_dtype(field)
    dtype = as_numpy(pa.chunked_array([], field.type)).dtype
    if dtype.kind not in "biu" or not table.has_nulls(field.name):
        return dtype
    is_large = field.type.bit_width == 64 and any(is_beyond_floats(rows[field.name]) for rows in table.slices())
    return np.dtype(object if is_large else float)


def _create_array(group: zarr.Group, table: SlicedTable, field: pa.Field, length: int) -> Any:
    dtype = _dtype(table, field)
    size = vector_size(field)
    chunk_rows = rows_per_slice(table.schema) if size else SLICE_ROWS
    second_dimension = (size,) if size else ()
    is_whole = pa.types.is_integer(field.type) or pa.types.is_boolean(field.type)
    original = {_ORIGINAL_TYPE: str(field.type)} if is_whole and dtype.kind in "fO" else {}
    return group.create_array(
        field.name,
        shape=(length, *second_dimension),
        chunks=(min(max(length, 1), chunk_rows), *second_dimension),
        dtype=str if dtype.kind == "O" else dtype,
        fill_value={"O": "", "f": np.nan}.get(dtype.kind, 0),
        compressors=CODECS,
        dimension_names=dimensions_of(field),
        attributes=attributes(field) | original,
        config={"write_empty_chunks": True},
    )
