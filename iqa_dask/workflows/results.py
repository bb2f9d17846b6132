"""`status`, `export` and `open_results`: reading what a job has stored."""

import logging
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from iqa_dask.errors import UsageError
from iqa_dask.results.export import check_suffix, encode
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grades import predicted_opinions
from iqa_dask.results.summary import commonest_reasons, typical_pixels
from iqa_dask.results.table import as_dataset, metrics_of, results_table
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import counts
from iqa_dask.workflows.calibration import load_calibration

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)


def open_results(url: Where, *, storage_options: Mapping[str, Any] | None = None) -> "xarray.Dataset":
    """The table of a job, in memory. Of a job that is not finished, it has the rows that are done."""
    return as_dataset(ResultsFolder.find(Location.of(url, storage_options)).table())


def status(url: Where, storage_options: Mapping[str, Any]) -> dict[str, Any]:
    """From the journal, so that it also works during a run and after a killed one."""
    folder = ResultsFolder.find(Location.of(url, storage_options))
    finished = bool(folder.marker.get("finished"))
    if state := folder.state():
        table, total = results_table(state), len(state.plan.rows)
    elif finished:
        total = len(table := folder.table())
    else:
        return {"total": 0, "done": 0, "finished": False, "counts": {}, "reasons": [], "metrics": []}
    found = counts(table["status"])
    return {
        "total": total,
        "done": len(table),
        "finished": finished and "unavailable" not in found,
        "counts": found,
        "reasons": commonest_reasons(table),
        "metrics": list(metrics_of(table)),
    }


def export(
    url: Where,
    to: Where | None,
    *,
    calibrated: bool = False,
    calibration: Where | None = None,
    for_terminal: bool = False,
    source_options: Mapping[str, Any] | None = None,
    out_options: Mapping[str, Any] | None = None,
) -> Iterator[bytes]:
    """Writes the file `to`. Without one, returns the table as CSV."""
    if file := None if to is None else Location.of(to, out_options):
        check_suffix(file.suffix)
        file.check_writable()
    folder = ResultsFolder.find(Location.of(url, source_options))
    if file and folder.owns(file):
        raise UsageError(f"{file} is part of the results themselves; choose another name.")
    table = folder.table()
    if calibrated or calibration:
        table = _with_opinion_scale(table, calibration, source_options or {})
    if not file:
        return encode(table, ".csv", for_terminal)
    file.write(b"".join(encode(table, file.suffix)))
    return iter(())


def _with_opinion_scale(table: pa.Table, where: Where | None, options: Mapping[str, Any]) -> pa.Table:
    calibration = load_calibration(where, options)
    if not (opinions := predicted_opinions(table, calibration)):
        raise UsageError(
            "The opinion scale covers none of these metrics with their options and models; "
            "fit one with evaluate --save-calibration, and give it as --calibration."
        )
    if caveat := calibration.caveat(typical_pixels(table)):
        log.warning(caveat)
    for name, values in opinions.items():
        table = table.append_column(f"{name}_calibrated", pa.array(values))
    return table
