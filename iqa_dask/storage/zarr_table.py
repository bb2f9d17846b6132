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
from zarr.codecs import Crc32cCodec, ZstdCodec

from iqa_dask.storage.base import REQUESTS_AT_ONCE, MissingError
from iqa_dask.storage.database import SLICE, Rows
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import TEXT, as_numpy, attributes, described

ROOT = "zarr.json"
CODECS = (ZstdCodec(level=1), Crc32cCodec())
_CHUNK_ROWS = SLICE


def write_zarr_table(group: Location, table: Rows, keep: tuple[str, ...] = ()) -> None:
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
    """At least one slice. If the table was not whole throughout, it raises after the last."""
    root = (group / ROOT).read()
    store = ZarrStore(group)
    opened = zarr.open_group(store, mode="r+", zarr_format=3)
    about: dict[str, Any] = dict(opened.attrs)
    arrays: dict[str, Any] = {name: opened[name] for name in about.pop("columns")}
    columns_about = {name: dict(array.attrs) for name, array in arrays.items()}
    for start in range(0, max(next(iter(arrays.values())).shape[0], 1), _CHUNK_ROWS):
        columns = {name: _as_arrow(array[start : start + _CHUNK_ROWS]) for name, array in arrays.items()}
        yield described(pa.table(columns), about, columns_about)
    if None in store.stamps.values() or (group / ROOT).read() != root:
        raise MissingError(f"{group} is incomplete or is being rewritten; run its job again.")


def _as_arrow(values: Any) -> pa.Array:
    return pa.array(values.astype(object), TEXT) if values.dtype.kind in "TO" else pa.array(values)


def _encode(table: Rows, folder: Path) -> tuple[bytes, set[str]]:
    """Writes the group into `folder`. Returns its root metadata, and the name of every other object."""
    group, length = zarr.create_group(folder), len(table)
    arrays = {field.name: _create_array(group, field, _kind(table, field), length) for field in table.schema}
    for number, rows in enumerate(table.slices()):
        start = number * _CHUNK_ROWS
        for name, array in arrays.items():
            array[start : start + len(rows)] = as_numpy(rows[name])
    names = {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}
    digest = hashlib.sha256()
    for name in sorted(names):
        digest.update(name.encode(errors="surrogateescape") + (folder / name).read_bytes())
    group.attrs.update(attributes(table.schema), columns=table.schema.names, digest=digest.hexdigest())
    with warnings.catch_warnings(action="ignore"):  # that consolidation is not yet in zarr's specification
        zarr.consolidate_metadata(group.store)
    return json.dumps(json.loads((folder / ROOT).read_bytes()), allow_nan=False).encode(), names - {ROOT}


def _kind(table: Rows, field: pa.Field) -> np.dtype[Any]:
    """Whole numbers with gaps become floats, since only those have a value for "absent"."""
    kind = as_numpy(pa.chunked_array([], field.type)).dtype
    if kind.kind in "biu" and table.has_gaps(field.name):
        return np.dtype(float)
    return kind


def _create_array(group: zarr.Group, field: pa.Field, kind: np.dtype[Any], length: int) -> Any:
    return group.create_array(
        field.name,
        shape=(length,),
        chunks=(min(max(length, 1), _CHUNK_ROWS),),
        dtype=str if kind.kind == "O" else kind,
        fill_value={"O": "", "f": np.nan}.get(kind.kind, 0),
        compressors=CODECS,
        dimension_names=["row"],
        attributes=attributes(field),
        config={"write_empty_chunks": True},
    )
