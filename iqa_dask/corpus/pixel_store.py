"""A user's own zarr group, with the pixel arrays `distorted` and optionally `reference`."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from iqa_dask.arrays import Array, Shape
from iqa_dask.corpus.chunks import BUDGET, ChunkCache, broken_chunk, corruption_as_damage
from iqa_dask.corpus.columns import carried_columns, find_roles
from iqa_dask.corpus.corpus import Corpus, File, Read, Reader, Selection, changed, files_table, side_by_side
from iqa_dask.corpus.sheet import Sheet
from iqa_dask.errors import CorruptError, UsageError, parsing
from iqa_dask.storage.base import stamp_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import TEXT, numbers

Stamps = dict[str, int | None]
_ARRAYS = {"image": "distorted", "reference": "reference"}
_NAMES = ("image", "name", "names", "image_name", "path", "file", "filename", "file_name")
_RATINGS = ("opinion", "mos", "dmos", "opinion_std", "mos_std", "dmos_std", "distortion")
_CURE = "write it again"


@dataclass(frozen=True)
class PixelReader(Reader):
    """A row's stamp sums those of the objects that hold its pixels."""

    store: Location
    metadata: Mapping[str, Any]
    allow_missing: bool

    def root(self, side: str) -> Location:
        return self.store

    def witness(self, file: File) -> Location:
        return (
            self.store / _ARRAYS[file.side] / (".zarray" if self.metadata[file.side].zarr_format == 2 else "zarr.json")
        )

    def shape(self, side: str) -> Shape:
        height, width = self.metadata[side].shape[1:3]
        return height, width

    def pixels(self, rows: pa.Table) -> Array:
        return np.full(len(rows), float(math.prod(self.shape("image"))))

    def units(self, rows: pa.Table) -> Array:
        depths = [self.metadata[side].chunks[0] for side in self.metadata]
        common = math.lcm(*depths)
        return numbers(rows["image_at"], 0) // int(common if common <= 8 * max(depths) else max(depths))

    def session(self) -> Read:
        return partial(self._read, ChunkCache())

    def region(self, side: str, *selection: int | slice) -> tuple[Array, Stamps]:
        store = ZarrStore(self.store)
        with corruption_as_damage(_CURE):
            pixels = np.asarray(store.array(_ARRAYS[side], self.metadata[side])[selection])
        if None in store.stamps.values() and not self.allow_missing:
            raise broken_chunk("missing", f"{_CURE}, or if it was left out for being blank, use --allow-missing-chunks")
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False), store.stamps

    def check_unchanged(self, file: File, stamps: Stamps) -> None:
        total = _description(self.metadata[file.side], self.allow_missing)
        total += sum(_object_stamp(key, stamp) for key, stamp in stamps.items() if stamp is not None)
        if (total - file.stamp) % 2**64:
            raise changed()

    def _read(self, cache: ChunkCache, file: File) -> Array:
        depth = self.metadata[file.side].chunks[0]
        step = min(depth, max(BUDGET // 2 // file.size, 1))
        first = file.at - file.at % depth % step
        stop = min(first + step, file.at - file.at % depth + depth)

        def load() -> Array:
            pixels, stamps = self.region(file.side, slice(first, stop))
            self.check_unchanged(file, stamps)
            return pixels

        return np.asarray(cache.get((file.side, first), step * file.size, load)[file.at - first])


def open_pixel_store(store: Location, selection: Selection, data_range: float | None) -> Corpus:
    try:
        with parsing():
            group: Any = zarr.open_group(ZarrStore(store), mode="r+", use_consolidated=False)
            arrays = {side: group[name] for side, name in _ARRAYS.items() if side == "image" or name in group}
    except CorruptError:
        raise UsageError(f"{store} is not a zarr group with an array named 'distorted'; add one.") from None
    for side, array in arrays.items():
        _check(array, f"'{_ARRAYS[side]}' in {store}", arrays["image"].shape[0], data_range)
    reader = PixelReader(
        store, {side: array.metadata for side, array in arrays.items()}, selection.allow_missing_chunks
    )
    names, carried, former_names = _labels(group, arrays["image"], selection)
    sides = [_files(store, side, array, names, selection.allow_missing_chunks) for side, array in arrays.items()]
    return Corpus(side_by_side(*sides), reader, carried, former_names=former_names)


def _check(array: Any, name: str, count: int, data_range: float | None) -> None:
    shape: tuple[int, ...] = getattr(array, "shape", ())
    if len(shape) < 3 or shape[3:] not in ((), (1,), (3,), (4,)) or not all(shape):
        raise UsageError(f"{name} has the shape {shape}; it must be (n, height, width) or (n, height, width, 3 or 4).")
    if shape[0] != count:
        raise UsageError(f"{name} has {shape[0]} images, but 'distorted' has {count}; give one for each.")
    if data_range is None and (array.dtype.kind != "u" or array.dtype.itemsize > 2):
        raise UsageError(
            f"{name} is {array.dtype}, which does not carry its range; give --data-range, such as 1 or 255."
        )


def _files(store: Location, side: str, array: Any, names: pa.Array, allow_missing: bool) -> pa.Table:
    count, depth = array.shape[0], (array.shards or array.chunks)[0]
    stamps = np.full(-(-count // depth), _description(array.metadata, allow_missing))
    for entry in (store / _ARRAYS[side]).walk():
        if (chunk := re.fullmatch(r"(?:c[./])?(\d+)(?:[./]\d+)+", entry.path)) and int(chunk[1]) < len(stamps):
            stamps[int(chunk[1]) :][:1] += _object_stamp(f"{_ARRAYS[side]}/{entry.path}", entry.stamp)
    indices = pa.array(np.arange(count))
    size = math.prod(array.shape[1:]) * array.dtype.itemsize
    stamps = stamps.repeat(depth)[:count]
    return files_table(count, name=names, path=indices.cast(TEXT), size=np.full(count, size), stamp=stamps, at=indices)


def _labels(group: Any, distorted: Any, selection: Selection) -> tuple[pa.Array, pa.Table, pa.Array]:
    """The rows' names; the other arrays along them, such as opinions or classes; and the first release's names."""
    count = distorted.shape[0]
    dimensions = (
        getattr(distorted.metadata, "dimension_names", None) or distorted.attrs.get("_ARRAY_DIMENSIONS") or [None]
    )
    coordinates = str(distorted.attrs.get("coordinates", "")).split()
    columns = {}
    for name in dict.fromkeys([dimensions[0], *coordinates, *_NAMES, *_RATINGS, *selection.columns.values()]):
        if name and getattr(array := group.get(name), "shape", None) == (count,):
            values = array[:]
            columns[name] = pa.array(values.tolist()).cast(TEXT) if values.dtype.kind in "OSTU" else pa.array(values)

    def first_of(*titles: str | None) -> tuple[str | None, pa.Array]:
        title = next((title for title in titles if title in columns), None)
        numbered = pa.array(np.arange(count)).cast(TEXT)
        return title, pc.coalesce(columns[title].cast(TEXT), numbered) if title else numbered

    former_names = first_of(dimensions[0], *coordinates, "image", "name", "names")[1]
    label, names = first_of(selection.columns.get("image"), dimensions[0], *_NAMES)
    sheet = Sheet("the zarr store", pa.table(columns), pa.array(np.arange(count)))
    roles = find_roles(sheet, selection.columns)
    roles = {role: title for role, title in roles.items() if role not in _ARRAYS} | ({"image": label} if label else {})
    return names, carried_columns(sheet, roles, selection), former_names


def _description(metadata: Any, allow_missing: bool) -> int:
    """What decides the pixels beside the chunks. The number of images does not."""
    return stamp_of(f"{metadata.shape[1:]}{metadata.chunks}{metadata.fill_value}{allow_missing}")


def _object_stamp(key: str, stamp: int) -> int:
    return stamp_of(f"{key}{stamp}")
