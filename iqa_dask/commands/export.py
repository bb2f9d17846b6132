"""`export`: results as one file, or as CSV on a stream."""

import logging
from collections.abc import Iterator
from os import PathLike
from typing import IO

import pyarrow as pa

from iqa_dask.commands.options import ExportOptions
from iqa_dask.database.connection import SlicedTable, open_database
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.job.calibration import load_calibration
from iqa_dask.job.outputs import table_file
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.export import as_csv, write_table
from iqa_dask.results.filters import Filter
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grading import covered_by
from iqa_dask.results.summary import median_pixels
from iqa_dask.results.table import score_attributes
from iqa_dask.storage.location import Location
from iqa_dask.tables import numbers

log = logging.getLogger(__name__)


def run(options: ExportOptions) -> None:
    folder = ResultsFolder.find(Location.of(options.results, options.source_options))
    target: Location | IO[bytes]
    if isinstance(options.to, str | PathLike):
        target = table_file(Location.of(options.to, options.out_options), folder)
    else:
        target = options.to
    with open_database(options.scratch, options.driver_memory) as database:
        table = folder.table(database)
        schema, slices = table.schema, table.slices()
        if options.calibrated or options.calibration:
            schema, slices = _with_opinions(table, load_calibration(options.calibration, options.source_options))
        slices = map(Filter(options.where, schema).apply, slices)
        if isinstance(target, Location):
            write_table(target, schema, slices, database.new_file())
        else:
            _write_to_stream(target, as_csv(schema, slices, for_terminal=target.isatty()))


def _with_opinions(table: SlicedTable, calibration: Calibration) -> tuple[pa.Schema, Iterator[pa.Table]]:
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
    return add_opinions(header).schema, map(add_opinions, table.slices())


def _write_to_stream(stream: IO[bytes], pieces: Iterator[bytes]) -> None:
    try:
        stream.writelines(pieces)
    except BrokenPipeError:  # the reader has had enough, which is no failure
        raise
    except OSError as error:
        raise UnfinishedError(f"The output cannot be written ({error.strerror}); free some space.") from error
