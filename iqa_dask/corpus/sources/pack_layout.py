"""Where each file goes in a pack store, and the index that says so."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import SIDES, File, Reader
from iqa_dask.corpus.sources.pack_store import BYTES, RECEIPTS, STATUS_COLUMNS
from iqa_dask.errors import CorruptError
from iqa_dask.storage.location import Location
from iqa_dask.storage.zarr_store import CODECS, ZarrStore
from iqa_dask.tables import (
    TEXT,
    ArrowColumn,
    firsts,
    from_parquet,
    groups,
    joined,
    mapped,
    numbers,
    positions,
    valid,
    where,
)

RECEIPT = pa.schema(
    {"key": pa.binary(16), "offset": pa.int64(), "length": pa.int64(), "sha256": TEXT, "status": TEXT, "reason": TEXT}
)
_FILES_PER_CHUNK, _SMALLEST_CHUNK, _LARGEST_CHUNK = 32, 1 << 20, 1 << 25
_CHUNKS_PER_SEGMENT, _FILES_PER_SEGMENT = 8, 20_000


def file_keys(rows: pa.Table, reader: Reader) -> dict[str, ArrowColumn]:
    """Compute each side's keys, which change with a file's address or fingerprint, and are null without a file."""

    def of_side(side: str, verdict: str) -> ArrowColumn:
        def key(refusal: str | None, path: str | None, size: int, stamp: int) -> bytes | None:
            if refusal or path is None:
                return None
            address = reader.witness(File(path, size, stamp, 0, side)).url
            identity = reader.identity(File(path, size, stamp, 0, side))
            return hashlib.blake2b(ascii((address, str(identity), size, stamp)).encode(), digest_size=16).digest()

        columns = (rows[name] for name in (verdict, f"{side}_path", f"{side}_size", f"{side}_stamp"))
        return mapped(key, pa.binary(16), *columns)

    return {"image": of_side("image", "status"), "reference": of_side("reference", "pair_status")}


def distinct_files(rows: pa.Table, keys: dict[str, ArrowColumn]) -> pa.Table:
    """List each file once, a reference just before its copies, so that one chunk serves them together."""
    sides = [
        pa.table(
            {name: rows[f"{side}_{name}"] for name in ("path", "size", "stamp")}
            | {"at": rows[f"{side}_at"].fill_null(0), "side": where(np.ones(len(rows), bool), side), "key": keys[side]}
        )
        for side in reversed(SIDES)
    ]
    files = pa.concat_tables(sides).take(np.argsort(np.tile(groups(keys["reference"]), 2), kind="stable"))
    files = files.filter(files["key"].is_valid())
    return files.take(firsts(files["key"]))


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


def read_receipts(store: Location) -> tuple[pa.Table, list[str]]:
    """Read the receipts of files whose chunks are all there. A receipt that is lost only has its files packed again."""
    names, tables = [name for name in (store / RECEIPTS).names() if name.endswith(".parquet")], [RECEIPT.empty_table()]
    for data in (store / RECEIPTS).read_all(names):
        with suppress(CorruptError):
            tables.append(from_parquet(data))
    receipts = pa.concat_tables(tables)
    if not len(receipts) or not (store / BYTES / "zarr.json").stat():
        return RECEIPT.empty_table(), names
    first, stop = _chunk_spans(receipts["offset"], receipts["length"], bytes_array(store, np.empty(0)).chunks[0])
    present = _chunks(store)
    return receipts.filter(np.searchsorted(present, stop) - np.searchsorted(present, first) == stop - first), names


def drop_unused_chunks(store: Location, index: pa.Table, receipts: pa.Table, chunk: int) -> None:
    """Delete the chunks of segments that were never finished."""
    extents = [(receipts["offset"], receipts["length"]), *((index[f"{s}_offset"], index[f"{s}_size"]) for s in SIDES)]
    spans = [_chunk_spans(offsets, lengths, chunk) for offsets, lengths in extents]
    first, stop = (np.sort(np.concatenate(ends)) for ends in zip(*spans, strict=True))
    present = _chunks(store)
    users = np.searchsorted(first, present, "right") - np.searchsorted(stop, present, "right")
    (store / BYTES / "c").delete_all(map(str, present[users == 0]))


def index_of(rows: pa.Table, keys: dict[str, ArrowColumn], receipts: pa.Table) -> pa.Table:
    columns = {name: rows[name] for name in (*SIDES, *STATUS_COLUMNS)}
    for side, verdict, prefix in (("image", "", ""), ("reference", "pair_", "Reference: ")):
        found = receipts.take(positions(keys[side], receipts["key"]))
        packed = valid(found["sha256"])
        columns |= {
            f"{side}_offset": pc.if_else(packed, found["offset"], None),
            f"{side}_size": pc.if_else(packed, found["length"], None),
            f"{side}_sha256": found["sha256"],
            f"{verdict}status": pc.coalesce(rows[f"{verdict}status"], found["status"]),
            f"{verdict}reason": pc.coalesce(
                where(valid(found["reason"]), joined(prefix, found["reason"])), rows[f"{verdict}reason"]
            ),
        }
    return pa.table(columns)


def extended(earlier: pa.Table, index: pa.Table) -> pa.Table:
    """Add an index to the earlier one. Rows packed earlier stay, unless the same pair has now been packed again."""

    def pairs(table: pa.Table) -> ArrowColumn:
        return joined(table["image"], table["reference"], between="\n")

    def whole(table: pa.Table) -> Array:
        return ~valid(table["status"]) & ~valid(table["pair_status"])

    named_again = pc.is_in(earlier["image"], index["image"])
    packed_again = pc.is_in(pairs(earlier), pairs(index.filter(whole(index))))
    earlier = earlier.filter(pc.invert(pc.if_else(whole(earlier), packed_again, named_again)))
    index = index.filter(pc.invert(pc.is_in(pairs(index), pairs(earlier))))
    return pa.concat_tables(_alike(earlier, index), promote_options="permissive") if len(earlier) else index


def _alike(*tables: pa.Table) -> Iterator[pa.Table]:
    """Give tables the same types.

    A carried column that is text in one manifest and numbers in another becomes text.
    """
    texts = {field.name for table in tables for field in table.schema if field.type == TEXT}
    for table in tables:
        yield table.cast(pa.schema(field.with_type(TEXT) if field.name in texts else field for field in table.schema))


def _chunks(store: Location) -> Array:
    return np.sort(np.array([int(name) for name in (store / BYTES / "c").names() if name.isdigit()], np.int64))


def _chunk_spans(offsets: ArrowColumn, lengths: ArrowColumn, chunk: int) -> tuple[Array, Array]:
    start, length = numbers(offsets, 0), numbers(lengths, 0)
    return start // chunk, np.where(length > 0, -(-(start + length) // chunk), start // chunk)
