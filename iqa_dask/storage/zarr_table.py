"""An Arrow table as a zarr group with the one dimension `row`, which xarray opens."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import as_numpy, attributes, described

ROOT = "zarr.json"
CODECS = (ZstdCodec(level=1), Crc32cCodec())
_CHUNK_ROWS = 1 << 16


def write_zarr_table(group: Location, table: pa.Table, keep: tuple[str, ...] = ()) -> None:
    """Replace the group, but for the paths that start with `keep`.

    The root's metadata goes first and returns last, so that a reader gets a whole table or an error.
    """
    objects = _encode(table)
    root = objects.pop(ROOT)
    present = {entry.path: entry.size for entry in group.walk() if not entry.path.endswith("/")}
    intact = all(present.get(name) == len(data) for name, data in objects.items())
    if intact and (group / ROOT).read_if_present() == root:
        return
    (group / ROOT).delete()
    group.delete_all(name for name in present if name and name not in objects and not name.startswith(keep))
    group.write_all(objects)
    (group / ROOT).write(root)


def read_zarr_table(group: Location) -> pa.Table:
    root = (group / ROOT).read()
    opened = zarr.open_group(store := ZarrStore(group), mode="r+", zarr_format=3)
    about: dict[str, Any] = dict(opened.attrs)
    arrays: dict[str, Any] = {name: opened[name] for name in about.pop("columns")}
    table = pa.table({name: _read_column(array) for name, array in arrays.items()})
    if None in store.stamps.values() or (group / ROOT).read() != root:
        raise MissingError(f"{group} is incomplete or is being rewritten; run its job again.")
    return described(table, about, {name: dict(array.attrs) for name, array in arrays.items()})


def _read_column(array: Any) -> pa.ChunkedArray:
    pieces = (array[start : start + _CHUNK_ROWS] for start in range(0, array.shape[0] or 1, _CHUNK_ROWS))
    return pa.chunked_array(
        pa.array(piece.astype(object), pa.large_string()) if piece.dtype.kind in "TO" else pa.array(piece)
        for piece in pieces
    )


def _encode(table: pa.Table) -> dict[str, bytes]:
    memory: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(memory))
    for field, column in zip(table.schema, table.columns, strict=True):
        _encode_column(group, field.name, column, attributes(field))
    digest = hashlib.sha256()
    for name in sorted(memory):
        digest.update(name.encode() + memory[name].to_bytes())
    group.attrs.update(attributes(table.schema), columns=table.column_names, digest=digest.hexdigest())
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in zarr's specification
        zarr.consolidate_metadata(group.store)
    objects = {name: buffer.to_bytes() for name, buffer in memory.items()}
    return objects | {ROOT: json.dumps(json.loads(objects[ROOT]), allow_nan=False).encode()}


def _encode_column(group: zarr.Group, name: str, column: pa.ChunkedArray, about: Mapping[str, Any]) -> None:
    if column.null_count and not pa.types.is_large_string(column.type):
        column = column.cast(pa.float64())
    kind = as_numpy(column[:0]).dtype
    array = group.create_array(
        name,
        shape=(len(column),),
        chunks=(min(max(len(column), 1), _CHUNK_ROWS),),
        dtype=str if kind.kind == "O" else kind,
        fill_value={"O": "", "f": np.nan}.get(kind.kind, 0),
        compressors=CODECS,
        dimension_names=["row"],
        attributes=dict(about),
        config={"write_empty_chunks": True},
    )
    for start in range(0, len(column), _CHUNK_ROWS):
        array[start : start + _CHUNK_ROWS] = as_numpy(column[start : start + _CHUNK_ROWS])
