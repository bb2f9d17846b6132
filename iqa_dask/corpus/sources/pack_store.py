"""A pack store: the files' own bytes, end to end in one zarr array, and an index of where each lies."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from iqa_dask.arrays import Array
from iqa_dask.corpus.chunks import ChunkCache, broken_chunk, corruption_as_damage
from iqa_dask.corpus.corpus import SIDES, Corpus, File, Read, Reader
from iqa_dask.corpus.indexes import Index
from iqa_dask.database.connection import Database
from iqa_dask.database.spool import Spool
from iqa_dask.errors import CorruptError, UsageError
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import MissingError, stamp_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import ZarrStore
from iqa_dask.tables import mapped, numbers, parquet_slices

BYTES, INDEX, RECEIPTS = "data/bytes", "data/index.parquet", "data/receipts"
STATUS_COLUMNS = ("status", "reason", "pair_status", "pair_reason")
OWN_COLUMNS = (*(f"{side}{part}" for side in SIDES for part in ("", "_offset", "_size", "_sha256")), *STATUS_COLUMNS)
_CURE = "restore it, or delete it and run pack again"


@dataclass(frozen=True)
class PackReader(Reader):
    """A file's path is its hash."""

    store: Location
    metadata: Any

    @property
    def chunk_size(self) -> int:
        return int(self.metadata.chunks[0])

    def root(self, side: str) -> Location:
        return self.store

    def witness(self, file: File) -> Location:
        return self.store / BYTES / "zarr.json"

    def units(self, rows: pa.Table) -> Array:
        return numbers(rows["image_at"], 0) // self.chunk_size

    def session(self, files: Sequence[File]) -> Read:
        return partial(self._read, ChunkCache())

    def _read(self, cache: ChunkCache, file: File) -> bytes:
        size, end = self.chunk_size, file.at + file.size
        data = b"".join(
            cache.get(start, size, partial(self._chunk, start))[max(file.at - start, 0) : end - start].data
            for start in range(file.at // size * size, end if file.size else 0, size)
        )
        if hashlib.sha256(data).hexdigest() != file.path:
            raise broken_chunk("not what the index expects", _CURE)
        return data

    def _chunk(self, start: int) -> Array:
        store = ZarrStore(self.store)
        with corruption_as_damage(_CURE):
            chunk = np.asarray(store.array(BYTES, self.metadata)[start : start + self.chunk_size])
        if None in store.stamps.values():
            raise broken_chunk("missing", "restore it, or run pack again")
        return chunk


def index_slices(store: Location, scratch: Path) -> Iterator[pa.Table]:
    try:
        with (store / INDEX).opened(scratch) as stream:
            yield from parquet_slices(stream)
    except MissingError:
        raise UsageError(f"{store} is not fully packed yet; run the same pack command again.") from None
    except CorruptError:
        raise UsageError(f"{store / INDEX} is damaged; delete it and run pack again.") from None


def open_pack(database: Database, store: Location, selection: Selection) -> Corpus:
    slices, index = index_slices(store, database.folder), Index(database, selection)
    blank = next(slices)
    rows = database.create_table("corpus", _as_rows(blank).schema)
    others = blank.drop_columns(list(OWN_COLUMNS)).schema
    carried = Spool(database, others) if others.names else None
    for piece in slices:
        piece = piece.filter(index.selected(piece["image"]))
        rows.append(_as_rows(piece))
        if carried is not None:
            carried.append(piece.select(others.names))
    has_references = database.fetch_value(f"SELECT count(reference) + count(pair_status) > 0 FROM {rows}")
    return Corpus(rows, reader_of(store), has_references, carried, index.skipped)


def reader_of(store: Location) -> PackReader:
    try:
        return PackReader(store, zarr.open_array(ZarrStore(store), path=BYTES, zarr_format=3).metadata)
    except (ValueError, KeyError, TypeError, FileNotFoundError) as error:
        raise UsageError(f"{store / BYTES}/zarr.json is missing or damaged; restore it, or pack anew.") from error


def _as_rows(index: pa.Table) -> pa.Table:
    columns = {name: index[name] for name in STATUS_COLUMNS} | {"archived": pa.nulls(len(index), pa.bool_())}
    for side in SIDES:
        digests = index[f"{side}_sha256"]
        columns |= {
            side: index[side],
            f"{side}_path": digests,
            f"{side}_size": index[f"{side}_size"],
            f"{side}_stamp": mapped(stamp_of, pa.int64(), pc.fill_null(digests, "")),
            f"{side}_at": index[f"{side}_offset"],
        }
    return pa.table(columns)
