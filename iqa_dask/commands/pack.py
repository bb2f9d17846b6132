"""`pack`: many small files into few large chunks."""

import logging
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.commands.options import PackOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.corpus import Corpus, Reader
from iqa_dask.corpus.sources import pack_index
from iqa_dask.corpus.sources import pack_layout as layout
from iqa_dask.corpus.sources.pack_store import INDEX, OWN_COLUMNS, RECEIPTS, index_slices
from iqa_dask.corpus.sources.pixel_store import PixelReader
from iqa_dask.database.connection import SLICE_ROWS, Table, open_database, rows_per_slice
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
from iqa_dask.tables import among, attributes, numbers, side_by_side, with_attributes, write_parquet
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
        database = corpus.database
        # The store is whole without these files, and the next run adds them.
        failures = f"(SELECT status, reason FROM {added} UNION ALL SELECT status, NULL FROM {rows})"
        if failed := database.fetch_value(f"SELECT count(*) FROM {failures} WHERE status = 'unavailable'"):
            raise UnfinishedError(f"The storage failed on {counted(failed, 'file')}; run the same command again.")
        (crashed,) = database.fetch_rows(
            f"SELECT count(*) AS count, first(reason) AS reason FROM {added} WHERE status IN ('crashed', 'too_large')"
        )
        if crashed["count"]:
            raise UnfinishedError(f"{counted(crashed['count'], 'file')} could not be packed. {crashed['reason']}")
        (packed,) = database.fetch_rows(
            f"SELECT count(*) AS files, coalesce(sum(length), 0)::BIGINT AS bytes FROM {added} WHERE sha256 IS NOT NULL"
        )
        statuses: Counter[str] = Counter()
        for piece in index.slices():
            statuses.update(pc.coalesce(piece["status"], piece["pair_status"]).fill_null("ok").to_pylist())
        return {"total": len(index), "counts": dict(statuses.most_common()), **packed}


def dry_run(options: PackOptions) -> DryRun:
    with _listed(options) as (store, corpus, rows):
        packed = f"(SELECT key FROM {layout.read_receipts(store, corpus.database)[0]})"
        is_done = f"image_key IN {packed} AND (reference_key IS NULL OR reference_key IN {packed})"
        return DryRun.of(corpus, corpus.database.fetch_value(f"SELECT count(*) FROM {rows} WHERE {is_done}"))


@contextmanager
def _listed(options: PackOptions) -> Iterator[tuple[Location, Corpus, Table]]:
    """Yield the store, the source, and its rows with the keys of their files."""
    store = out_folder(options, options.out, options.source, options.reference)
    inspect(store, "pack")
    with open_database(options.scratch, options.driver_memory) as database:
        corpus = list_all(database, options, options.source, options.reference)

        def keyed(rows: pa.Table) -> pa.Table:
            return layout.with_keys(refuse_large_files(rows, options.extract(Rules)), corpus.reader)

        schema = keyed(corpus.rows.schema.empty_table()).schema
        yield store, corpus, database.from_slices("keyed", schema, map(keyed, corpus.rows.slices()))


def _extend_store(
    store: Location, corpus: Corpus, rows: Table, options: PackOptions, lease: Lease
) -> tuple[Spool, Table]:
    """Pack what is not yet there. Return the store's index, and the receipts of the files that were to be added."""
    database = corpus.database
    receipts, receipt_objects = layout.read_receipts(store, database)
    earlier = Spool.of(database, index_slices(store, database.folder)) if (store / INDEX).stat() else None
    _check_direction(earlier, corpus.carried)

    files = layout.files_to_pack(rows, receipts)
    log.info(f"{counted(len(rows), 'image')}, {counted(len(files), 'file')} to pack.")
    added = _write_files(corpus, files, store, options, lease)

    database.execute(f"INSERT INTO {receipts} FROM {added}")
    index = Spool.of(database, _with_carried(pack_index.index_of(rows, receipts), corpus.carried))
    index = index if earlier is None else pack_index.extended(earlier, index)
    lease.confirm()
    _publish(store, index)

    # Each task left an object of receipts. One takes their place, and is written before they are deleted.
    packed = database.from_slices(
        "packed", layout.RECEIPT, (piece.filter(piece["sha256"].is_valid()) for piece in receipts.slices())
    )
    if len(added) or len(receipt_objects) > 1:
        replaced = (store / RECEIPTS).names()
        draft = write_parquet(database.new_file(), layout.RECEIPT, packed.slices())
        (store / RECEIPTS / f"{uuid.uuid4().hex}.parquet").upload(draft)
        (store / RECEIPTS).delete_all(replaced)
    layout.drop_unused_chunks(store, index, packed)
    return index, added


def _with_carried(index: Table, carried: Spool | None) -> Iterator[pa.Table]:
    size = rows_per_slice(carried.schema if carried else index.schema)
    for start, stop in [(0, 0), *index.slice_bounds(size)]:
        own = None if carried is None else rename_carried(carried.slice(start, stop), [*OWN_COLUMNS, *PLAN_COLUMNS])
        yield side_by_side(index.slice(start, stop), own)


def _write_files(corpus: Corpus, files: Table, store: Location, options: PackOptions, lease: Lease) -> Table:
    """Have the workers write these files, and return their receipts."""
    as_floats = options.data_range is not None
    array = layout.bytes_array(store, _packed_lengths(corpus.reader, files.slice(0, SLICE_ROWS), as_floats))
    added = corpus.database.create_table("added", layout.RECEIPT)
    if not len(files):
        return added

    def planned_slices(start: int) -> Iterator[tuple[pa.Table, list[slice], int]]:
        for piece in files.slices():
            lengths = _packed_lengths(corpus.reader, piece, as_floats)
            offsets, segments, start = layout.segments(lengths, start, array.chunks[0])
            piece = piece.append_column("offset", pa.array(offsets)).append_column("length", pa.array(lengths))
            yield piece, segments, start

    # New segments start beyond all that were ever planned, where a dead run's worker cannot still be writing.
    first = array.shape[0]
    array.resize((max(end for _, _, end in planned_slices(first)),))
    packing = Packing(corpus.reader, store, array.metadata, as_floats)

    def take(planned: pa.Table, outcome: pa.Table | RowError) -> None:
        if isinstance(outcome, RowError):
            failure = {"status": outcome.status, "reason": outcome.reason}
            outcome = pa.Table.from_pylist([row | failure for row in planned.to_pylist()], layout.RECEIPT)
        added.append(outcome)
        if len(outcome) > 1 and among(outcome["status"], "unavailable").all():  # an outage, so the rest would fail too
            raise UnfinishedError(outcome["reason"][0].as_py())

    # `take` copies the rows, where a slice would be pickled with the whole table behind it.
    plans = (
        piece.take(np.arange(segment.start, segment.stop))
        for piece, segments, _ in planned_slices(first)
        for segment in segments
    )
    calls = ([Call(planned, (packing, planned), images=len(planned))] for planned in plans)
    with Runner(options, lambda: [*corpus.witnesses(), [store / MARKER]], lease.check) as runner:
        progress = runner.progress(len(files))
        runner.map("Packing its segment", pack_segment, calls, take, progress=progress, is_timed=False)
    return added


def _packed_lengths(reader: Reader, files: pa.Table, as_floats: bool) -> Array:
    """Work out each file's length in the store, where an array's pixels become a TIFF."""
    lengths = numbers(files["size"]).copy()
    if isinstance(reader, PixelReader):
        for side, metadata in reader.metadata.items():
            blank = np.zeros(metadata.shape[1:], metadata.dtype.to_native_dtype().newbyteorder("="))
            lengths[among(files["side"], side)] = len(as_tiff(blank, as_floats))
    return lengths


def _publish(store: Location, index: Spool) -> None:
    """Write the index twice: as Parquet for jobs, and as zarr for xarray."""
    about = {"format_version": FORMAT_VERSIONS["pack"]}
    slices = chain([index.schema.empty_table()], index.slices())
    stored = Spool.of(index.database, (with_attributes(rows, about) for rows in slices))
    (store / INDEX).upload(write_parquet(index.database.new_file(), stored.schema, stored.slices()))
    write_zarr_table(store, stored, keep=("data/", "lease/", MARKER))


def _check_direction(earlier: Spool | None, carried: Spool | None) -> None:
    rated = [table.schema for table in (earlier, carried) if table is not None and "opinion" in table.schema.names]
    if len({attributes(schema.field("opinion")).get("direction") for schema in rated}) > 1:
        raise UsageError("The store's opinions run the other way from these; pack them into another --out.")
