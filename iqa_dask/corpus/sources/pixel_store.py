"""A user's own zarr group, with the pixel arrays `distorted` and optionally `reference`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from iqa_dask.arrays import Array, Shape
from iqa_dask.corpus.chunks import BUDGET, ChunkCache, broken_chunk, corruption_as_damage
from iqa_dask.corpus.corpus import Corpus, File, Read, Reader, changed, files_table
from iqa_dask.corpus.indexes import Carried, Index
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.sheets.roles import find_roles
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.corpus.sources.xarray_encoding import decoded, encoding_of
from iqa_dask.database.connection import SLICE_ROWS, Database
from iqa_dask.errors import CorruptError, RowError, UsageError, parsing
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import stamp_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import TEXT, ArrowColumn, numbers

Stamps = dict[str, int | None]
_ARRAYS = {"image": "distorted", "reference": "reference"}
_NAMES = ("image", "name", "names", "image_name", "path", "file", "filename", "file_name")
_RATINGS = ("opinion", "mos", "dmos", "opinion_std", "mos_std", "dmos_std", "distortion")
_CURE = "write it again"


@dataclass(frozen=True)
class PixelReader(Reader):
    """A row's stamp sums those of the objects that hold its pixels."""

    rows_are_positions = True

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

    def session(self, files: Sequence[File]) -> Read:
        return partial(self._read, ChunkCache())

    def region(self, side: str, *selection: int | slice) -> tuple[Array, Stamps]:
        store = ZarrStore(self.store)
        with corruption_as_damage(_CURE):
            pixels = np.asarray(store.array(_ARRAYS[side], self.metadata[side])[selection])
        if None in store.stamps.values() and not self.allow_missing:
            raise broken_chunk("missing", f"{_CURE}, or if it was left out for being blank, use --allow-missing-chunks")
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False), store.stamps

    def decoded(self, side: str, stored: Array) -> Array:
        """Decode one image, or a part of it, as xarray would."""
        pixels, is_absent = decoded(stored, encoding_of(self.metadata[side]))
        if is_absent is not None and is_absent.any():
            raise RowError(
                "unsupported", "Some of its pixels have the store's _FillValue, so they are absent; fill them."
            )
        return pixels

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

        return self.decoded(file.side, cache.get((file.side, first), step * file.size, load)[file.at - first])


def reader_of(store: Location, allow_missing: bool) -> PixelReader:
    return PixelReader(store, {side: array.metadata for side, array in _open(store)[1].items()}, allow_missing)


def _open(store: Location) -> tuple[Any, dict[str, Any]]:
    """Open the group, and the array of each side that it has."""
    try:
        with parsing():
            group: Any = zarr.open_group(ZarrStore(store), mode="r+", use_consolidated=False)
            return group, {side: group[name] for side, name in _ARRAYS.items() if side == "image" or name in group}
    except CorruptError:
        raise UsageError(f"{store} is not a zarr group with an array named 'distorted'; add one.") from None


def open_pixel_store(database: Database, store: Location, selection: Selection, data_range: float | None) -> Corpus:
    group, arrays = _open(store)
    for side, array in arrays.items():
        _check(array, f"'{_ARRAYS[side]}' in {store}", arrays["image"].shape[0], data_range)
    reader = PixelReader(
        store, {side: array.metadata for side, array in arrays.items()}, selection.allow_missing_chunks
    )
    labels, index = _Labels(group, arrays["image"], selection), Index(database, selection)
    carried = Carried(database, labels.roles, selection)
    stamps = {side: _chunk_stamps(store, side, array, selection.allow_missing_chunks) for side, array in arrays.items()}
    for start in range(0, labels.count, SLICE_ROWS):
        rows = np.arange(start, min(start + SLICE_ROWS, labels.count))
        sheet = labels.sheet(rows)
        names = labels.names(sheet)
        kept = index.selected(names)
        files = {side: _files(array, rows, names, stamps[side]).filter(kept) for side, array in arrays.items()}
        index.add(files["image"], files.get("reference"))
        carried.add(sheet, kept)
    return index.corpus(reader, carried.table())


def _check(array: Any, name: str, count: int, data_range: float | None) -> None:
    shape: tuple[int, ...] = getattr(array, "shape", ())
    if len(shape) < 3 or shape[3:] not in ((), (1,), (3,), (4,)) or not all(shape):
        raise UsageError(f"{name} has the shape {shape}; it must be (n, height, width) or (n, height, width, 3 or 4).")
    if shape[0] != count:
        raise UsageError(f"{name} has {shape[0]} images, but 'distorted' has {count}; give one for each.")
    dtype = decoded(np.zeros(1, array.dtype), encoding_of(array.metadata))[0].dtype
    if data_range is None and (dtype.kind != "u" or dtype.itemsize > 2):
        kind = dtype if dtype.kind == array.dtype.kind else f"{dtype} once it is decoded"
        raise UsageError(f"{name} is {kind}, which does not carry its range; give --data-range, such as 1 or 255.")


def _chunk_stamps(store: Location, side: str, array: Any, allow_missing: bool) -> Array:
    """Compute a stamp for each chunk along the first dimension."""
    stamps = np.full(-(-array.shape[0] // _depth(array)), _description(array.metadata, allow_missing))
    for entry in (store / _ARRAYS[side]).walk():
        if (chunk := re.fullmatch(r"(?:c[./])?(\d+)(?:[./]\d+)+", entry.path)) and int(chunk[1]) < len(stamps):
            stamps[int(chunk[1]) :][:1] += _object_stamp(f"{_ARRAYS[side]}/{entry.path}", entry.stamp)
    return stamps


def _depth(array: Any) -> int:
    return int((array.shards or array.chunks)[0])


def _files(array: Any, rows: Array, names: ArrowColumn, stamps: Array) -> pa.Table:
    places = pa.array(rows)
    sizes = np.full(len(rows), math.prod(array.shape[1:]) * array.dtype.itemsize)
    return files_table(
        len(rows), name=names, path=places.cast(TEXT), size=sizes, stamp=stamps[rows // _depth(array)], at=places
    )


class _Labels:
    """The arrays along the first dimension: names, opinions, and other coordinates such as classes."""

    def __init__(self, group: Any, distorted: Any, selection: Selection) -> None:
        self.count = distorted.shape[0]
        dimensions = getattr(distorted.metadata, "dimension_names", None) or distorted.attrs.get("_ARRAY_DIMENSIONS")
        dimension = dimensions[0] if dimensions else None
        coordinates = str(distorted.attrs.get("coordinates", "")).split()
        self._arrays = {}
        for name in dict.fromkeys([dimension, *coordinates, *_NAMES, *_RATINGS, *selection.columns.values()]):
            if name and getattr(array := group.get(name), "shape", None) == (self.count,):
                self._arrays[name] = array
        found = find_roles(self.sheet(np.arange(1)), selection.columns)
        self.roles = {role: title for role, title in found.items() if role not in _ARRAYS}
        if titles := [title for title in (selection.columns.get("image"), dimension, *_NAMES) if title in self._arrays]:
            self.roles["image"] = str(titles[0])

    def sheet(self, rows: Array) -> Sheet:
        columns = {}
        for name, array in self._arrays.items():
            values, is_absent = decoded(array[rows[0] : rows[-1] + 1], encoding_of(array.metadata))
            if values.dtype.kind in "OSTU":
                columns[name] = pa.array(map(_as_text, values.tolist()), TEXT)
            else:
                columns[name] = pa.array(values, mask=is_absent)
        return Sheet("the zarr store", pa.table(columns), pa.array(rows))

    def names(self, sheet: Sheet) -> ArrowColumn:
        numbered = sheet.lines.cast(TEXT)
        return pc.coalesce(sheet.cells[self.roles["image"]].cast(TEXT), numbered) if "image" in self.roles else numbered


def _as_text(label: object) -> str | None:
    if isinstance(label, bytes):
        return escaped(label.decode(errors="surrogateescape"))
    return None if label is None else str(label)


def _description(metadata: Any, allow_missing: bool) -> int:
    """Hash what decides the pixels beside the chunks. The number of images does not."""
    encoding = encoding_of(metadata) or ""
    return stamp_of(f"{metadata.shape[1:]}{metadata.chunks}{metadata.fill_value}{allow_missing}{encoding}")


def _object_stamp(key: str, stamp: int) -> int:
    return stamp_of(f"{key}{stamp}")
