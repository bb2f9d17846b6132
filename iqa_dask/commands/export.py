"""`export`: results as one table, as CSV on a stream, or as a list of checksums."""

import logging
from collections.abc import Iterator
from itertools import chain
from os import PathLike
from typing import IO

import pyarrow as pa

from iqa_dask.audits.audited_table import audit_of, is_current, with_groups
from iqa_dask.audits.fixity.checksum_files import checksum_line
from iqa_dask.audits.good_hashes import good_hashes
from iqa_dask.audits.history import FILES, History
from iqa_dask.commands.options import ExportOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.names import unescaped
from iqa_dask.database.connection import Database, SlicedTable, Table, open_database
from iqa_dask.database.spool import Spool
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.job.calibration import load_calibration
from iqa_dask.job.outputs import table_file
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.export import as_csv, without_nan, write_table
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grading import covered_by
from iqa_dask.results.summary import median_pixels
from iqa_dask.results.table import score_attributes
from iqa_dask.results.where.filter import Filter
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, numbers
from iqa_dask.text import counted

_CHECKSUMS = ".sha256"
log = logging.getLogger(__name__)


@takes(ExportOptions)
def export(options: ExportOptions) -> pa.Table | str:
    """Write results as a table, or return them as one. Those of an audit also have `group`, `keep` and `copy_of`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    pyarrow.Table or str
        The rows that meet `where`; or with `to`, the path or URL that they were written to.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> export("scores", where="aspect > 1 and percentile(free_energy) >= 50").num_rows
    1
    """
    return run(options)


def run(options: ExportOptions) -> pa.Table | str:
    folder = ResultsFolder.find(Location.of(options.results, options.source_options))
    target = Location.of(options.to, options.out_options) if isinstance(options.to, str | PathLike) else options.to
    if isinstance(target, Location):
        table_file(target, folder, also=[_CHECKSUMS])
        if target.suffix == _CHECKSUMS:
            _export_checksums(options, folder, target)
            return str(target)
    with open_database(options.scratch, options.driver_memory) as database:
        table = _table_of(database, folder)
        if options.calibrated or options.calibration:
            table = _with_opinions(table, load_calibration(options.calibration, options.source_options))
        slices = Filter.on(table, options.where).apply(table.slices())
        if target is None:
            return pa.concat_tables([table.schema.empty_table(), *map(without_nan, slices)])
        if isinstance(target, Location):
            write_table(target, table.schema, slices, database.new_file())
        else:
            _write_to_stream(target, as_csv(table.schema, slices, for_terminal=target.isatty()))
    return str(target)


def _table_of(database: Database, folder: ResultsFolder) -> SlicedTable:
    table = folder.table(database)
    if (audit := audit_of(database, folder)) is None:
        return table
    if not is_current(audit, folder):
        log.warning("A run has changed these results since the last finished audit, so they have no groups.")
        return table
    return with_groups(table, audit)


def _export_checksums(options: ExportOptions, folder: ResultsFolder, target: Location) -> None:
    """Write an audit's last good hashes, or the hashes of what a job scored."""
    with open_database(options.scratch, options.driver_memory) as database:
        plan = folder.plan(database)
        if plan is None or not plan.places:
            raise UsageError("These results name no files of their own, as of shards or a zarr store; export a table.")
        history = History(folder.location)
        if summary := history.previous():
            if (baseline := history.baseline(database, summary, FILES)) is None:
                raise UsageError(f"The last audit in {history.root} is incomplete; run it again first.")
            hashes = good_hashes(baseline, _scored_hashes(database, folder, options) if options.where else None)
        else:
            hashes = _scored_hashes(database, folder, options)
        if unknown := database.fetch_value(f"SELECT count(*) FROM {hashes} WHERE sha256 IS NULL"):
            log.warning(f"{counted(unknown, 'file is', 'files are')} left out, since no good SHA-256 is known.")

        own_name = target.below(plan.places["image"].file(""))
        draft = database.new_file()
        with draft.open("wb") as out:
            for piece in hashes.slices(["image", "sha256"]):
                files = ((unescaped(row["image"]), row["sha256"]) for row in piece.to_pylist())
                out.writelines(checksum_line(sha256, path) for path, sha256 in files if sha256 and path != own_name)
        target.upload(draft)


def _scored_hashes(database: Database, folder: ResultsFolder, options: ExportOptions) -> Table:
    table = _table_of(database, folder)
    columns = pa.schema({"image": TEXT, "sha256": TEXT})
    chosen = Filter.on(table, options.where).apply(table.slices())
    rows = database.from_slices("scored", columns, (rows.select(columns.names).cast(columns) for rows in chosen))
    query = f"SELECT DISTINCT image, nullif(sha256, '') AS sha256 FROM {rows} ORDER BY image"
    return database.create_table_as("scored", query)


def _with_opinions(table: SlicedTable, calibration: Calibration) -> SlicedTable:
    """Add a column of predicted opinions for each metric that the scale covers."""
    covered = covered_by(calibration, score_attributes(table.schema))
    if not covered:
        raise UsageError(
            "The opinion scale covers none of these metrics with their options and models; "
            "fit one with evaluate --save-calibration, and give it as --calibration."
        )

    def add_opinions(rows: pa.Table) -> pa.Table:
        for name in covered:
            rows = rows.append_column(f"{name}_calibrated", pa.array(calibration.opinions(name, numbers(rows[name]))))
        return rows

    # The scale was fitted on small images, and says less of far larger ones.
    header = table.schema.empty_table()
    sides = ["width", "height"]
    sizes = table.database.from_slices(
        "sizes", header.select(sides).schema, (rows.select(sides) for rows in table.slices())
    )
    if caveat := calibration.caveat(median_pixels(table.database, sizes)):
        log.warning(caveat)
    return Spool.of(table.database, map(add_opinions, chain([header], table.slices())))


def _write_to_stream(stream: IO[bytes], pieces: Iterator[bytes]) -> None:
    try:
        stream.writelines(pieces)
    except BrokenPipeError:  # the reader has had enough, which is no failure
        raise
    except OSError as error:
        raise UnfinishedError(f"The output cannot be written ({error.strerror}); free some space.") from error
