"""`status`, `export` and `open_results`: reading what a job has stored."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Unpack

import pyarrow as pa

from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.models.calibration import Calibration
from iqa_dask.results.export import as_csv, write_table
from iqa_dask.results.filters import Filter
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.standard import covered_by
from iqa_dask.results.summary import commonest_reasons, occurring_statuses, typical_pixels
from iqa_dask.results.table import as_dataset, metrics_of
from iqa_dask.storage.database import Rows, all_of, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import numbers
from iqa_dask.workflows.calibration import load_calibration
from iqa_dask.workflows.keywords import DriverKeywords
from iqa_dask.workflows.outputs import table_file

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)


def open_results(url: Where, *, storage_options: Mapping[str, Any] | None = None) -> "xarray.Dataset":
    """The table of a job, in memory. Of a job that is not finished, it has the rows that are done."""
    return as_dataset(whole_table(Location.of(url, storage_options)))


def whole_table(results: Location) -> pa.Table:
    folder = ResultsFolder.find(results)
    with open_database() as database:
        return all_of(folder.table(database))


def status(
    url: Where, source_options: Mapping[str, Any] | None = None, **driver: Unpack[DriverKeywords]
) -> dict[str, Any]:
    """From the journal, so that it also works during a run and after a killed one."""
    folder = ResultsFolder.find(Location.of(url, source_options))
    finished = bool(folder.marker.get("finished"))
    total, counts, reasons, metrics = 0, dict[str, int](), [], []
    with open_database(**driver) as database:
        if state := folder.state(database):
            total, counts, reasons = len(state.table), occurring_statuses(state), commonest_reasons(state)
            metrics = [metric.name for metric in state.plan.shown_metrics]
        elif finished:  # a table that was copied without its journal
            table = folder.table(database)
            counts = dict(
                Counter(status for rows in table.slices() for status in rows["status"].to_pylist()).most_common()
            )
            total, metrics = len(table), list(metrics_of(table.schema))
    has_rows_to_retry = "unavailable" in counts and folder.may_have_met_an_outage
    return {
        "total": total,
        "done": sum(counts.values()),
        "finished": finished and not has_rows_to_retry,
        "counts": counts,
        "reasons": reasons,
        "metrics": metrics,
    }


def export(
    url: Where,
    to: Where | IO[bytes],
    *,
    where: str | Sequence[str] = (),
    calibrated: bool = False,
    calibration: Where | None = None,
    source_options: Mapping[str, Any] | None = None,
    out_options: Mapping[str, Any] | None = None,
    **driver: Unpack[DriverKeywords],
) -> None:
    """To the file `to`, or as CSV to a stream."""
    folder = ResultsFolder.find(Location.of(url, source_options))
    target = table_file(Location.of(to, out_options), folder) if isinstance(to, str | PathLike) else to
    with open_database(**driver) as database:
        table = folder.table(database)
        schema, slices = table.schema, table.slices()
        if calibrated or calibration:
            schema, slices = _with_opinions(table, load_calibration(calibration, source_options or {}))
        slices = map(Filter(where, schema).passing, slices)
        if isinstance(target, Location):
            write_table(target, schema, slices, database.new_file())
        else:
            _write_out(target, as_csv(schema, slices, for_terminal=target.isatty()))


def _write_out(stream: IO[bytes], pieces: Iterator[bytes]) -> None:
    try:
        stream.writelines(pieces)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UnfinishedError(f"The output cannot be written ({error.strerror}); free some space.") from error


def _with_opinions(table: Rows, calibration: Calibration) -> tuple[pa.Schema, Iterator[pa.Table]]:
    if not (covered := covered_by(calibration, metrics_of(table.schema))):
        raise UsageError(
            "The opinion scale covers none of these metrics with their options and models; "
            "fit one with evaluate --save-calibration, and give it as --calibration."
        )

    def extended(rows: pa.Table) -> pa.Table:
        for name in covered:
            rows = rows.append_column(f"{name}_calibrated", pa.array(calibration.opinions(name, numbers(rows[name]))))
        return rows

    blank = table.schema.empty_table()
    sizes = (rows.select(["width", "height"]) for rows in table.slices())
    sizes_held = table.database.load("sizes", blank.select(["width", "height"]).schema, sizes)
    if caveat := calibration.caveat(typical_pixels(table.database, sizes_held)):
        log.warning(caveat)
    return extended(blank).schema, map(extended, table.slices())
