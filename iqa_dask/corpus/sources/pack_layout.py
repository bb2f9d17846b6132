"""Where each file goes in a pack store, and which files are there."""

import hashlib
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import zarr

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import SIDES, File, Reader
from iqa_dask.corpus.sources.pack_store import BYTES, RECEIPTS
from iqa_dask.database.connection import Database, Table
from iqa_dask.database.spool import Spool
from iqa_dask.errors import CorruptError
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import CODECS, ZarrStore
from iqa_dask.tables import (
    TEXT,
    ArrowColumn,
    mapped,
    numbers,
    parquet_slices,
)

RECEIPT = pa.schema(
    {"key": pa.binary(16), "offset": pa.int64(), "length": pa.int64(), "sha256": TEXT, "status": TEXT, "reason": TEXT}
)
_FILES_PER_CHUNK, _SMALLEST_CHUNK, _LARGEST_CHUNK = 32, 1 << 20, 1 << 25
_CHUNKS_PER_SEGMENT, _FILES_PER_SEGMENT = 8, 20_000


def with_keys(rows: pa.Table, reader: Reader) -> pa.Table:
    """Add each side's key, which changes with a file's address or fingerprint, and is null without a file."""

    def of_side(side: str, verdict: str) -> ArrowColumn:
        def key(refusal: str | None, path: str | None, size: int, stamp: int) -> bytes | None:
            if refusal or path is None:
                return None
            address = reader.witness(File(path, size, stamp, 0, side)).url
            identity = reader.identity(File(path, size, stamp, 0, side))
            return hashlib.blake2b(ascii((address, str(identity), size, stamp)).encode(), digest_size=16).digest()

        columns = (rows[name] for name in (verdict, f"{side}_path", f"{side}_size", f"{side}_stamp"))
        return mapped(key, pa.binary(16), *columns)

    rows = rows.append_column("image_key", of_side("image", "status"))
    return rows.append_column("reference_key", of_side("reference", "pair_status"))


def files_to_pack(rows: Table, receipts: Table) -> Table:
    """List each file that has no receipt, once. A reference is just before its copies, so that one chunk serves all."""
    sides = " UNION ALL ".join(
        f"""SELECT {side}_path AS path, {side}_size AS size, {side}_stamp AS stamp, coalesce({side}_at, 0) AS "at",
            '{side}' AS side, {side}_key AS key, reference_key, rowid AS row FROM {rows} WHERE {side}_key IS NOT NULL"""
        for side in SIDES
    )
    return rows.database.create_table_as(
        "files",
        f"""WITH firsts AS (SELECT reference_key, min(rowid) AS first FROM {rows} GROUP BY reference_key),
        uses AS (
            SELECT used.*, first FROM (FROM ({sides}) ANTI JOIN {receipts} USING (key)) AS used
            JOIN firsts ON used.reference_key IS NOT DISTINCT FROM firsts.reference_key
        )
        SELECT * EXCLUDE (reference_key, row, first) FROM uses
        QUALIFY row_number() OVER (PARTITION BY key ORDER BY first, side DESC, row) = 1
        ORDER BY first, side DESC, row""",
    )


def bytes_array(store: Location, lengths: Array) -> Any:
    """Open the store's array. A new one gets chunks that hold a few dozen files."""
    if (store / BYTES / "zarr.json").stat():
        return zarr.open_array(ZarrStore(store), path=BYTES, zarr_format=3)
    wanted = _FILES_PER_CHUNK * float(np.median(lengths)) if len(lengths) else 0
    chunk = 1 << round(np.log2(np.clip(wanted, _SMALLEST_CHUNK, _LARGEST_CHUNK)))
    group, name = BYTES.split("/")
    return zarr.open_group(ZarrStore(store / group), mode="a", zarr_format=3).create_array(
        name, shape=(0,), chunks=(chunk,), dtype="uint8", compressors=CODECS, dimension_names=["byte"]
    )


def segments(lengths: Array, start: int, chunk: int) -> tuple[Array, list[slice], int]:
    """Plan each file's offset, the files of each segment, and where the last segment's chunks end."""
    before = np.append(0, lengths.cumsum())
    offsets, parts, first = np.empty(len(lengths), np.int64), [], 0
    while first < len(lengths):
        fitting = int(np.searchsorted(before, before[first] + _CHUNKS_PER_SEGMENT * chunk, "right")) - 1
        stop = min(max(fitting, first + 1), first + _FILES_PER_SEGMENT)
        offsets[first:stop] = start + before[first:stop] - before[first]
        parts.append(slice(first, stop))
        start, first = start + -(-int(before[stop] - before[first]) // chunk) * chunk, stop
    return offsets, parts, start


def read_receipts(store: Location, database: Database) -> tuple[Table, list[str]]:
    """Read the receipts of files whose chunks are all there. A receipt that is lost only has its files packed again."""
    names = [name for name in (store / RECEIPTS).names() if name.endswith(".parquet")]
    receipts = database.create_table("receipts", RECEIPT)
    if not (store / BYTES / "zarr.json").stat():
        return receipts, names
    chunk, present = bytes_array(store, np.empty(0)).chunks[0], _chunks(store)
    for name in names:
        with suppress(CorruptError), (store / RECEIPTS / name).opened(database.folder) as stream:
            for rows in parquet_slices(stream):
                first, stop = _chunk_spans(rows["offset"], rows["length"], chunk)
                is_there = np.searchsorted(present, stop) - np.searchsorted(present, first) == stop - first
                receipts.append(rows.filter(is_there))
    return receipts, names


def drop_unused_chunks(store: Location, index: Spool, receipts: Table) -> None:
    """Delete the chunks of segments that were never finished."""
    chunk, present = bytes_array(store, np.empty(0)).chunks[0], _chunks(store)
    users = np.zeros(len(present), np.int64)
    extents = chain(
        ((rows["offset"], rows["length"]) for rows in receipts.slices()),
        ((rows[f"{side}_offset"], rows[f"{side}_size"]) for rows in index.slices() for side in SIDES),
    )
    for offsets, lengths in extents:
        first, stop = map(np.sort, _chunk_spans(offsets, lengths, chunk))
        users += np.searchsorted(first, present, "right") - np.searchsorted(stop, present, "right")
    (store / BYTES / "c").delete_all(map(str, present[users == 0]))


def _chunks(store: Location) -> Array:
    return np.sort(np.array([int(name) for name in (store / BYTES / "c").names() if name.isdigit()], np.int64))


def _chunk_spans(offsets: ArrowColumn, lengths: ArrowColumn, chunk: int) -> tuple[Array, Array]:
    start, length = numbers(offsets, 0), numbers(lengths, 0)
    return start // chunk, np.where(length > 0, -(-(start + length) // chunk), start // chunk)
