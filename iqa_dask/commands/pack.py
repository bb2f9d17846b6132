"""`pack`: many small files into few large chunks."""

import logging
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.commands.options import PackOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.corpus import Corpus, Reader
from iqa_dask.corpus.sources import pack_layout as layout
from iqa_dask.corpus.sources.pack_store import INDEX, OWN_COLUMNS, RECEIPTS, index_slices
from iqa_dask.corpus.sources.pixel_store import PixelReader
from iqa_dask.database.connection import Database, open_database, read_all
from iqa_dask.database.spool import Spool
from iqa_dask.engine.calls import Call
from iqa_dask.engine.packing import Packing, as_tiff, pack_segment
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError, UnfinishedError, UsageError
from iqa_dask.images.decode import Rules
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.outputs import out_folder
from iqa_dask.job.source import list_all
from iqa_dask.results.carried import rename_carried
from iqa_dask.results.plan import PLAN_COLUMNS, refuse_large_files
from iqa_dask.results.zarr_table import write_zarr_table
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import FORMAT_VERSIONS, MARKER, claim, inspect
from iqa_dask.tables import among, attributes, mask, numbers, side_by_side, to_parquet, with_attributes
from iqa_dask.text import counted

log = logging.getLogger(__name__)


@takes(PackOptions)
def pack(options: PackOptions) -> dict[str, Any]:
    """Add the files of a source to a zarr store, which `score`, `train` and `audit` take as a source.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The store's "total" of rows and their "counts" by status, and the "files" and "bytes" that were just added.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_images
    >>> pack(load_sample_images().filenames[0], out="store", workers=1)["counts"]
    {'ok': 1}
    """
    return run(options)


def run(options: PackOptions) -> dict[str, Any]:
    with _listed(options) as (store, corpus, rows):
        claim(store, "pack")
        with Lease(store) as lease:
            index, added = _extend_store(store, corpus, rows, options, lease)
    # The store is whole without these files, and the next run adds them.
    if failed := int(among(added["status"], "unavailable").sum() + among(rows["status"], "unavailable").sum()):
        raise UnfinishedError(f"The storage failed on {counted(failed, 'file')}; run the same command again.")
    if len(crashed := added.filter(among(added["status"], "crashed", "too_large"))):
        raise UnfinishedError(f"{counted(len(crashed), 'file')} could not be packed. {crashed['reason'][0]}")
    added = added.filter(added["sha256"].is_valid())
    statuses = Counter(pc.coalesce(index["status"], index["pair_status"]).fill_null("ok").to_pylist())
    size = int(numbers(added["length"]).sum())
    return {"total": len(index), "counts": dict(statuses.most_common()), "files": len(added), "bytes": size}


def dry_run(options: PackOptions) -> DryRun:
    with _listed(options) as (store, corpus, rows):
        keys = layout.file_keys(rows, corpus.reader)
        packed = layout.read_receipts(store)[0]["key"]
        has_image = mask(pc.is_in(keys["image"], packed))
        has_reference = mask(pc.is_in(keys["reference"], packed)) | mask(keys["reference"].is_null())
        return DryRun.of(corpus, int((has_image & has_reference).sum()))


@contextmanager
def _listed(options: PackOptions) -> Iterator[tuple[Location, Corpus, pa.Table]]:
    """Yield the store, the source, and all its rows, since a store's layout is planned in memory."""
    store = out_folder(options, options.out, options.source, options.reference)
    inspect(store, "pack")
    with open_database(options.scratch, options.driver_memory) as database:
        corpus = list_all(database, options, options.source, options.reference)
        yield store, corpus, refuse_large_files(read_all(corpus.rows), options.extract(Rules))


def _extend_store(
    store: Location, corpus: Corpus, rows: pa.Table, options: PackOptions, lease: Lease
) -> tuple[pa.Table, pa.Table]:
    """Pack what is not yet there. Return the store's index, and the receipts of the files that were to be added."""
    receipts, receipt_objects = layout.read_receipts(store)
    earlier = pa.concat_tables(index_slices(store, corpus.database.folder)) if (store / INDEX).stat() else None
    carried = None
    if corpus.carried is not None:
        carried = rename_carried(read_all(corpus.carried), [*OWN_COLUMNS, *PLAN_COLUMNS])
    _check_direction(earlier, carried)

    keys = layout.file_keys(rows, corpus.reader)
    files = layout.distinct_files(rows, keys)
    files = files.filter(pc.invert(pc.is_in(files["key"], receipts["key"])))
    log.info(f"{counted(len(rows), 'image')}, {counted(len(files), 'file')} to pack.")
    added, chunk_size = _write_files(corpus, files, store, options, lease)

    receipts = pa.concat_tables([receipts, added])
    index = side_by_side(layout.index_of(rows, keys, receipts).select(OWN_COLUMNS), carried)
    index = index if earlier is None else layout.extended(earlier, index)
    lease.confirm()
    _publish(store, index, corpus.database)

    # Each task left an object of receipts. One takes their place, and is written before they are deleted.
    receipts = receipts.filter(receipts["sha256"].is_valid())
    if len(added) or len(receipt_objects) > 1:
        replaced = (store / RECEIPTS).names()
        (store / RECEIPTS / f"{uuid.uuid4().hex}.parquet").write(to_parquet(receipts))
        (store / RECEIPTS).delete_all(replaced)
    layout.drop_unused_chunks(store, index, receipts, chunk_size)
    return index, added


def _write_files(
    corpus: Corpus, files: pa.Table, store: Location, options: PackOptions, lease: Lease
) -> tuple[pa.Table, int]:
    """Have the workers write these files. Return their receipts, and the size of the store's chunks."""
    as_floats = options.data_range is not None
    lengths = _packed_lengths(corpus.reader, files, as_floats)
    array = layout.bytes_array(store, lengths)
    added = [layout.RECEIPT.empty_table()]
    if not len(files):
        return added[0], array.chunks[0]

    # New segments start beyond all that were ever planned, where a dead run's worker cannot still be writing.
    offsets, segments, end = layout.segments(lengths, array.shape[0], array.chunks[0])
    array.resize((end,))
    files = files.append_column("offset", pa.array(offsets)).append_column("length", pa.array(lengths))
    packing = Packing(corpus.reader, store, array.metadata, as_floats)

    def take(planned: pa.Table, outcome: pa.Table | RowError) -> None:
        if isinstance(outcome, RowError):
            failure = {"status": outcome.status, "reason": outcome.reason}
            outcome = pa.Table.from_pylist([row | failure for row in planned.to_pylist()], layout.RECEIPT)
        added.append(outcome)
        if len(outcome) > 1 and among(outcome["status"], "unavailable").all():  # an outage, so the rest would fail too
            raise UnfinishedError(outcome["reason"][0].as_py())

    # `take` copies the rows, where a slice would be pickled with the whole table behind it.
    plans = (files.take(np.arange(segment.start, segment.stop)) for segment in segments)
    calls = ([Call(planned, (packing, planned), images=len(planned))] for planned in plans)
    with Runner(options, lambda: [*corpus.witnesses(), [store / MARKER]], lease.check) as runner:
        progress = runner.progress(len(files))
        runner.map("Packing its segment", pack_segment, calls, take, progress=progress, is_timed=False)
    return pa.concat_tables(added), array.chunks[0]


def _packed_lengths(reader: Reader, files: pa.Table, as_floats: bool) -> Array:
    """Work out each file's length in the store, where an array's pixels become a TIFF."""
    lengths = numbers(files["size"]).copy()
    if isinstance(reader, PixelReader):
        for side, metadata in reader.metadata.items():
            blank = np.zeros(metadata.shape[1:], metadata.dtype.to_native_dtype().newbyteorder("="))
            lengths[among(files["side"], side)] = len(as_tiff(blank, as_floats))
    return lengths


def _publish(store: Location, index: pa.Table, database: Database) -> None:
    """Write the index twice: as Parquet for jobs, and as zarr for xarray."""
    index = with_attributes(index, {"format_version": FORMAT_VERSIONS["pack"]})
    (store / INDEX).write(to_parquet(index))
    write_zarr_table(store, Spool.of(database, [index]), keep=("data/", "lease/", MARKER))


def _check_direction(earlier: pa.Table | None, carried: pa.Table | None) -> None:
    rated = [table for table in (earlier, carried) if table is not None and "opinion" in table.column_names]
    if len({attributes(table.field("opinion")).get("direction") for table in rated}) > 1:
        raise UsageError("The store's opinions run the other way from these; pack them into another --out.")
