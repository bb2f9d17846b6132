"""`pack`: many small files into few large chunks."""

import logging
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus import pack_layout as layout
from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.pack_store import INDEX, OWN_COLUMNS, RECEIPTS, index_slices
from iqa_dask.corpus.pixel_store import PixelReader
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.engine.packing import Packing, as_tiff, pack_segment
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.results.plan import side_by_side, under_free_names, within_limit
from iqa_dask.storage.database import Database, all_of
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location, Where
from iqa_dask.storage.marker import FORMAT_VERSIONS, MARKER, claim, inspect
from iqa_dask.storage.spool import Spool
from iqa_dask.storage.zarr_table import write_zarr_table
from iqa_dask.tables import Column, among, attributes, described, mask, numbers, to_parquet
from iqa_dask.text import counted
from iqa_dask.workflows.job import Outlook
from iqa_dask.workflows.keywords import JobKeywords, showing_keywords
from iqa_dask.workflows.settings import Settings

log = logging.getLogger(__name__)


@showing_keywords
def pack(
    source: Where, *, out: Where, reference: Where | None = None, **settings: Unpack[JobKeywords]
) -> dict[str, Any]:
    """Add the files of `source` to the zarr store `out`, which `score`, `train` and `audit` take as a source.

    Returns the store's `total` of rows and their `counts` by status, and the `files` and `bytes` just added.
    """
    given = Settings.of(**settings)
    with _opened(source, reference, out, given) as (store, corpus, rows):
        keys = layout.file_keys(rows, corpus.reader)
        claim(store, "pack")
        with Lease(store) as lease:
            index, added = _extend(store, corpus, rows, keys, given, lease)
    if failed := int(among(added["status"], "unavailable").sum() + among(rows["status"], "unavailable").sum()):
        raise UnfinishedError(f"The storage failed on {counted(failed, 'file')}; run the same command again.")
    added = added.filter(added["sha256"].is_valid())
    statuses = Counter(pc.coalesce(index["status"], index["pair_status"]).fill_null("ok").to_pylist())
    size = int(numbers(added["length"]).sum())
    return {"total": len(index), "counts": dict(statuses.most_common()), "files": len(added), "bytes": size}


def pack_outlook(source: Where, *, out: Where, reference: Where | None = None, **settings: Any) -> Outlook:
    with _opened(source, reference, out, Settings.of(**settings)) as (store, corpus, rows):
        keys, packed = layout.file_keys(rows, corpus.reader), layout.read_receipts(store)[0]["key"]
        image, original = (mask(pc.is_in(keys[side], packed)) for side in keys)
        return Outlook.of(corpus, int((image & (original | mask(keys["reference"].is_null()))).sum()))


@contextmanager
def _opened(
    source: Where, reference: Where | None, out: Where, given: Settings
) -> Iterator[tuple[Location, Corpus, pa.Table]]:
    """A store's layout is planned in memory, so that has all the rows."""
    inspect(store := given.out(out, source, reference), "pack")
    with given.database() as database:
        corpus = given.corpus(database, source, reference)
        yield store, corpus, within_limit(all_of(corpus.rows), given.rules)


def _extend(
    store: Location, corpus: Corpus, rows: pa.Table, keys: dict[str, Column], given: Settings, lease: Lease
) -> tuple[pa.Table, pa.Table]:
    """Returns the store's index, and the receipts of the files that were to be added."""
    receipts, objects = layout.read_receipts(store)
    earlier = pa.concat_tables(index_slices(store, corpus.database.folder)) if (store / INDEX).stat() else None
    carried = None if corpus.carried is None else under_free_names(all_of(corpus.carried), OWN_COLUMNS)
    _check_direction(earlier, carried)
    files = layout.distinct_files(rows, keys)
    files = files.filter(pc.invert(pc.is_in(files["key"], receipts["key"])))
    log.info(f"{counted(len(rows), 'image')}, {counted(len(files), 'file')} to pack.")
    added, chunk = _write(corpus, files, store, given, lease)

    receipts = pa.concat_tables([receipts, added])
    index = side_by_side(layout.index_of(rows, keys, receipts).select(OWN_COLUMNS), carried)
    index = index if earlier is None else layout.extended(earlier, index)
    lease.confirm()
    _publish(store, index, corpus.database)
    receipts = receipts.filter(receipts["sha256"].is_valid())
    if len(added) or len(objects) > 1:
        loose = (store / RECEIPTS).names()
        (store / RECEIPTS / f"{uuid.uuid4().hex}.parquet").write(to_parquet(receipts))
        (store / RECEIPTS).delete_all(loose)
    layout.drop_unused_chunks(store, index, receipts, chunk)
    return index, added


def _write(corpus: Corpus, files: pa.Table, store: Location, given: Settings, lease: Lease) -> tuple[pa.Table, int]:
    """New segments start beyond all that were ever planned, where a dead run's worker cannot still be writing."""
    as_floats, lengths = given.rules.data_range is not None, numbers(files["size"]).copy()
    if isinstance(corpus.reader, PixelReader):
        for side, metadata in corpus.reader.metadata.items():
            blank = np.zeros(metadata.shape[1:], metadata.dtype.to_native_dtype().newbyteorder("="))
            lengths[among(files["side"], side)] = len(as_tiff(blank, as_floats))
    array, added = layout.bytes_array(store, lengths), [layout.RECEIPT.empty_table()]
    if len(files):
        offsets, parts, end = layout.segments(lengths, array.shape[0], array.chunks[0])
        array.resize((end,))
        files = files.append_column("offset", pa.array(offsets)).append_column("length", pa.array(lengths))
        packing, advance = Packing(corpus.reader, store, array.metadata, as_floats), given.counter(len(files))

        def take(receipts: pa.Table) -> None:
            added.append(receipts)
            advance(len(receipts))
            if len(receipts) > 1 and among(receipts["status"], "unavailable").all():
                raise UnfinishedError(receipts["reason"][0].as_py())

        visible = [*corpus.witnesses(), [store / MARKER]]
        with open_cluster(given.cluster, visible, lease.check) as cluster:
            calls = ((packing, files.take(np.arange(part.start, part.stop))) for part in parts)
            cluster.each(pack_segment, calls, take)
    return pa.concat_tables(added), array.chunks[0]


def _publish(store: Location, index: pa.Table, database: Database) -> None:
    """Jobs read the Parquet index. The zarr one is for xarray."""
    index = described(index, {"format_version": FORMAT_VERSIONS["pack"]})
    (store / INDEX).write(to_parquet(index))
    write_zarr_table(store, Spool.of(database, [index]), keep=("data/", "lease/", MARKER))


def _check_direction(earlier: pa.Table | None, carried: pa.Table | None) -> None:
    rated = [table for table in (earlier, carried) if table is not None and "opinion" in table.column_names]
    if len({attributes(table.field("opinion")).get("direction") for table in rated}) > 1:
        raise UsageError("The store's opinions run the other way from these; pack them into another --out.")
