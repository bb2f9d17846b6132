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
    variable_values,
    vector_size,
    with_attributes,
)

ROOT = "zarr.json"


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
    length = next(iter(arrays.values())).shape[0]
    step = min(array.chunks[0] for array in arrays.values())
    for start in range(0, max(length, 1), step):
        columns = {name: _as_arrow(array[start : start + step]) for name, array in arrays.items()}
        yield with_attributes(pa.table(columns), about, columns_about)
    if None in store.stamps.values() or (group / ROOT).read() != root:
        raise MissingError(f"{group} is incomplete or is being rewritten; run its job again.")


def _as_arrow(values: Any) -> pa.Array:
    if values.ndim == 2:
        return as_vectors(values)
    return pa.array(values.astype(object), TEXT) if values.dtype.kind in "TO" else pa.array(values)


def _encode(table: SlicedTable, folder: Path) -> tuple[bytes, set[str]]:
    """Write the group into `folder`. Return its root metadata, and the name of every other object."""
    group = zarr.create_group(folder)
    length = len(table)
    arrays = {field.name: _create_array(group, table, field, length) for field in table.schema}
    start = 0
    for rows in table.slices():
        for field in table.schema:
            arrays[field.name][start : start + len(rows)] = variable_values(rows, field)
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

    Whole numbers with nulls become floats, since only those have a value for what is absent.
    """
    if vector_size(field):
        return np.dtype(float)
    dtype = as_numpy(pa.chunked_array([], field.type)).dtype
    return np.dtype(float) if dtype.kind in "biu" and table.has_nulls(field.name) else dtype


def _create_array(group: zarr.Group, table: SlicedTable, field: pa.Field, length: int) -> Any:
    dtype = _dtype(table, field)
    size = vector_size(field)
    chunk_rows = rows_per_slice(table.schema) if size else SLICE_ROWS
    second_dimension = (size,) if size else ()
    return group.create_array(
        field.name,
        shape=(length, *second_dimension),
        chunks=(min(max(length, 1), chunk_rows), *second_dimension),
        dtype=str if dtype.kind == "O" else dtype,
        fill_value={"O": "", "f": np.nan}.get(dtype.kind, 0),
        compressors=CODECS,
        dimension_names=dimensions_of(field),
        attributes=attributes(field),
        config={"write_empty_chunks": True},
    )
