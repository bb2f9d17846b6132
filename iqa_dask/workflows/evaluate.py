"""`evaluate`: how well scores agree with people."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask import __version__
from iqa_dask.corpus.columns import plain
from iqa_dask.corpus.corpus import Selection
from iqa_dask.corpus.sheet import Sheet
from iqa_dask.errors import UsageError, unknown
from iqa_dask.learning.calibration import fit_mapping
from iqa_dask.metrics.registry import METRICS
from iqa_dask.models.calibration import KIND
from iqa_dask.models.file import Model
from iqa_dask.results.table import metrics_of
from iqa_dask.stats.agreement import Protocol, Ratings, assess, averages
from iqa_dask.stats.correlation import spearman
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import numbers
from iqa_dask.text import finite
from iqa_dask.workflows import opinions as rating
from iqa_dask.workflows.metrics import listed
from iqa_dask.workflows.outputs import model_file, page_file
from iqa_dask.workflows.results import whole_table

_NOT_SCORES = {
    "opinion",
    "opinion_std",
    "mos",
    "dmos",
    "mos_std",
    "dmos_std",
    "std",
    "width",
    "height",
    "bytes",
    "reference_bytes",
}
_NOT_SCORES |= {"image", "reference", "distortion", "row", "index", "id", "level", "column_1", "unnamed:_0"}
_FEWEST_TO_CALIBRATE = 10

log = logging.getLogger(__name__)


def evaluate(
    *sources: Where,
    opinions: Where | None = None,
    metrics: str | Sequence[str] | None = None,
    report: Where | None = None,
    save_calibration: Where | None = None,
    opinion_range: tuple[float, float] | None = None,
    credit: str = "",
    opinion_direction: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    logistic: int = Protocol.logistic,
    bootstrap: int = Protocol.bootstrap,
    splits: int = Protocol.splits,
    seed: int = Protocol.seed,
    source_options: Mapping[str, Any] | None = None,
    out_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The figures of `iqa-dask evaluate --json`, for results or tables of scores.

    With several sources, "metrics" has the plain averages, "weighted" those by size, and "databases" each one's own.
    """
    protocol = Protocol(logistic, bootstrap, splits, seed)
    selection = Selection(columns=columns or {}, opinion_direction=opinion_direction, encoding=encoding)
    if not sources or (save_calibration is not None and len(sources) > 1):
        raise UsageError("Give at least one source to evaluate, and exactly one with --save-calibration.")
    page = None if report is None else page_file(Location.of(report, out_options))
    saved = None if save_calibration is None else model_file(Location.of(save_calibration, out_options))
    rated = None if opinions is None else Location.of(opinions, source_options)
    places = list(dict.fromkeys(Location.of(source, source_options) for source in sources))
    tables = {
        name: _table(place, rated, selection, listed(metrics))
        for name, place in zip(_names(places), places, strict=True)
    }
    databases = [_ratings(name, *table) for name, table in tables.items()]

    figures = {ratings.name: assess(ratings, protocol) for ratings in databases}
    result = dict(figures[databases[0].name]) if len(figures) == 1 else {"metrics": averages(figures, weighted=False)}
    result |= {"weighted": averages(figures, weighted=True)} if len(figures) > 1 else {}
    result |= {"databases": figures, "logistic": logistic}
    if page:
        from iqa_dask.reports.evaluation import evaluation_page

        page.write(evaluation_page(result, databases))
    if saved:
        saved.write(_calibration(databases[0], tables[databases[0].name][0], opinion_range, credit).to_bytes())
    return dict(finite(result))


def _names(places: Sequence[Location]) -> list[str]:
    names = [os.path.splitext(place.name)[0] for place in places]  # noqa: PTH122
    return names if len(set(names)) == len(names) else [str(place) for place in places]


def _table(
    place: Location, rated: Location | None, selection: Selection, wanted: list[str]
) -> tuple[pa.Table, list[str]]:
    """And the names of its scores."""
    if place.stat():
        table, sheet = rating.read_table(place, selection)
        table, names = _with_scores(table, sheet, selection, wanted)
    else:
        table = whole_table(place)
        names = list(metrics_of(table.schema))
        if title := selection.columns.get("opinion") if rated is None else None:
            table = rating.with_opinions_from(table, title)
    known = {name.lower(): name for name in table.column_names if _is_numeric(table[name])}
    if absent := [name for name in wanted if name.lower() not in known]:
        raise unknown(f"score in {place}:", absent[0], names)
    if not (names := [known[name.lower()] for name in wanted] or names):
        raise UsageError(f"{place} has no column of scores; score it first, and evaluate the results.")
    return rating.with_opinions(table, str(place), rated, selection), names


def _with_scores(table: pa.Table, sheet: Sheet, selection: Selection, wanted: list[str]) -> tuple[pa.Table, list[str]]:
    """An exported table has our metrics as its scores. In any other, every column of numbers is one."""
    taken = _NOT_SCORES | {plain(title) for title in selection.columns.values()}
    titles = [title for title in sheet.cells.column_names if title in table.column_names and plain(title) not in taken]
    if {"status", "reason"} <= set(table.column_names):
        titles = [title for title in titles if title in METRICS or title in wanted] or titles
    names = [title for title in titles if sheet.is_mostly_numbers(title) or title in METRICS]
    for name in names:
        table = table.set_column(table.column_names.index(name), name, sheet.numbers(name))
    return table, names


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_floating(column.type) or pa.types.is_integer(column.type))


def _ratings(name: str, table: pa.Table, names: list[str]) -> Ratings:
    directions, higher = metrics_of(table.schema), rating.higher_is_better(table)
    agreeing = {
        n: (1 if (directions[n]["direction"] == "higher") == higher else -1) if n in directions else 0 for n in names
    }
    kinds = rating.distortions(table)
    return Ratings(
        name,
        {name: numbers(table[name].cast(pa.float64())) for name in names},
        agreeing,
        numbers(table["opinion"]),
        numbers(table["opinion_std"]) if "opinion_std" in table.column_names else np.full(len(table), np.nan),
        rating.reference_groups(table),
        kinds if any(kinds) else None,
    )


def _calibration(ratings: Ratings, table: pa.Table, scale: tuple[float, float] | None, credit: str) -> Model:
    quality, described = (
        rating.as_quality(ratings.opinions, rating.higher_is_better(table), scale),
        metrics_of(table.schema),
    )
    arrays = {}
    for name, scores in ratings.scores.items():
        usable = ratings.usable(name)
        if usable.sum() < _FEWEST_TO_CALIBRATE or not np.ptp(scores[usable]):
            log.warning(f"{name} gets no mapping, which needs {_FEWEST_TO_CALIBRATE} rated rows with differing scores.")
            continue
        about = described.get(name)
        rising = about["direction"] == "higher" if about else spearman(scores[usable], quality[usable]) >= 0
        perfect = about["range"][rising] if about and METRICS[name].about.needs_reference else None
        arrays[name] = fit_mapping(scores[usable], quality[usable], rising, perfect)
    if not arrays:
        raise UsageError("No mapping could be fitted, so none is saved; rate more images.")
    card = {"data": ratings.name, "credit": credit, "images": len(table), "iqa_dask_version": __version__}
    card["keys"] = {name: described[name]["key"] for name in arrays if name in described}
    if described:
        card["largest_pixels"] = int((numbers(table["width"]).astype(np.int64) * numbers(table["height"])).max())
    return Model(KIND, arrays, card)
