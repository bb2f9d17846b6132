"""`evaluate`: how well scores agree with people."""

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import pyarrow as pa

from iqa_dask.commands.options import EvaluateOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus import opinions as rating
from iqa_dask.corpus.sheets.roles import plain
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.errors import UsageError, unknown
from iqa_dask.job.outputs import model_file, page_file
from iqa_dask.learning.calibration import fit_mapping
from iqa_dask.metrics.registry import METRICS
from iqa_dask.models.calibration import KIND
from iqa_dask.models.file import Model, count_seen
from iqa_dask.options.shared import TableOptions
from iqa_dask.reports.paper import SUFFIXES, paper_table
from iqa_dask.results.folder import ResultsFolder, read_results
from iqa_dask.results.table import score_attributes
from iqa_dask.stats.agreement import Protocol, Ratings, assess, averages
from iqa_dask.stats.correlation import spearman
from iqa_dask.storage.location import Location
from iqa_dask.tables import numbers
from iqa_dask.text import BRIDGE_PREFIXES, column_of, counted, finite, split_names
from iqa_dask.version import __version__

# Columns of numbers that a table of scores may have beside them.
_NOT_SCORES = {
    *("opinion", "opinion_std", "mos", "dmos", "mos_std", "dmos_std", "std"),
    *("width", "height", "bytes", "reference_bytes"),
    *("image", "reference", "distortion", "row", "index", "id", "level", "column_1", "unnamed:_0"),
}
_BRIDGED = tuple(map(column_of, BRIDGE_PREFIXES))
_MIN_ROWS_TO_CALIBRATE = 10

log = logging.getLogger(__name__)


@takes(cast(Callable[..., EvaluateOptions], EvaluateOptions))  # a dataclass cannot state *sources
def evaluate(options: EvaluateOptions) -> dict[str, Any]:
    """Measure how well scores agree with people's opinions, for results or tables of scores.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        What `iqa-dask evaluate --json` prints. With several sources, "metrics" has the plain averages, "weighted" those
        by size, and "databases" each one's own.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = [f"{level},{level**2}" for level in range(20)]
    >>> _ = Path("rated.csv").write_text("\\n".join(["mos,sharpness", *rows]))
    >>> round(evaluate("rated.csv", bootstrap=0, splits=0)["metrics"]["sharpness"]["srcc"], 3)
    1.0
    """
    return run(options)


def run(options: EvaluateOptions) -> dict[str, Any]:
    protocol = Protocol(options.logistic, options.bootstrap, options.splits, options.seed)
    if not options.sources or (options.save_calibration is not None and len(options.sources) > 1):
        raise UsageError("Give at least one source to evaluate, and exactly one with --save-calibration.")
    page = None if options.report is None else page_file(Location.of(options.report, options.out_options))
    table_file = _table_file(options)
    calibration_file = None
    if options.save_calibration is not None:
        calibration_file = model_file(Location.of(options.save_calibration, options.out_options))

    opinions_file = None if options.opinions is None else Location.of(options.opinions, options.source_options)
    places = list(dict.fromkeys(Location.of(source, options.source_options) for source in options.sources))
    tables = {
        name: _read_scores(place, opinions_file, options, list(map(column_of, split_names(options.metrics))))
        for name, place in zip(_database_names(places), places, strict=True)
    }
    databases = [_as_ratings(name, table, scores) for name, (table, scores) in tables.items()]

    figures = {ratings.name: assess(ratings, protocol) for ratings in databases}
    for place, (name, (table, scores)) in zip(places, tables.items(), strict=True):
        for score, count in _count_trained_on(place, table, scores).items():
            figures[name]["metrics"][score]["trained_on"] = count
    if len(databases) == 1:
        result = dict(figures[databases[0].name])
    else:
        result = {"metrics": averages(figures, weighted=False), "weighted": averages(figures, weighted=True)}
    result |= {"databases": figures, "logistic": options.logistic}

    if page:
        from iqa_dask.reports.evaluation import evaluation_page  # which loads Matplotlib

        page.write(evaluation_page(result, databases))
    if table_file:
        table_file.write(paper_table(result, table_file.suffix, options.by_distortion))
    if calibration_file:
        table, _ = tables[databases[0].name]
        calibration_file.write(_fit_calibration(databases[0], table, options.opinion_range, options.credit).to_bytes())
    return dict(finite(result))


def _table_file(options: EvaluateOptions) -> Location | None:
    if options.to is None:
        if options.by_distortion:
            raise UsageError("--by-distortion is for the table of --to; give that too.")
        return None
    file = Location.of(options.to, options.out_options)
    if file.suffix not in SUFFIXES:
        raise UsageError(f"The table cannot be written as '{file.suffix}'; end the name with .csv, .md or .tex.")
    if file.resolved in [Location.of(one).resolved for one in (*options.sources, options.opinions) if one]:
        raise UsageError(f"{file} is both read and written; choose another --to.")
    file.check_writable()
    return file


def _database_names(places: Sequence[Location]) -> list[str]:
    """Name each source by its file name, or by its whole path where those would clash."""
    names = [os.path.splitext(place.name)[0] for place in places]  # noqa: PTH122
    return names if len(set(names)) == len(names) else [str(place) for place in places]


def _read_scores(
    place: Location, rated: Location | None, selection: TableOptions, wanted: list[str]
) -> tuple[pa.Table, list[str]]:
    """Read results or a table, with its opinions, and return it with the names of its scores."""
    if place.stat():
        table, sheet = rating.read_table(place, selection)
        table, names = _with_scores(table, sheet, selection, wanted)
    else:
        table = read_results(place)
        names = list(score_attributes(table.schema))
        if title := selection.columns.get("opinion") if rated is None else None:
            table = rating.with_opinions_from(table, title)
    known = {name.lower(): name for name in table.column_names if _is_numeric(table[name])}
    if absent := [name for name in wanted if name.lower() not in known]:
        raise unknown(f"score in {place}:", absent[0], names)
    if not (names := [known[name.lower()] for name in wanted] or names):
        raise UsageError(f"{place} has no column of scores; score it first, and evaluate the results.")
    return rating.with_opinions(table, str(place), rated, selection), names


def _count_trained_on(place: Location, table: pa.Table, scores: Sequence[str]) -> dict[str, int]:
    """Count the rated images that each score's model was trained on, and warn of them. Only results name models."""
    models = {name: about.get("model_hash") for name, about in score_attributes(table.schema).items() if name in scores}
    if place.stat() or not any(models.values()):
        return {}
    folder = ResultsFolder.find(place)
    counts = {}
    for name in (name for name in models if models[name]):
        judged = table["sha256"].filter(np.isfinite(numbers(table["opinion"]) + numbers(table[name])))
        counts[name] = count_seen(map(bytes.fromhex, judged.to_pylist()), folder.training_images(str(models[name])))
        if counts[name]:
            log.warning(
                f"The model of {name} was trained on {counts[name]:,} of these {counted(len(judged), 'image')}, "
                "so its figures flatter it; judge it on others."
            )
    return counts


def _with_scores(
    table: pa.Table, sheet: Sheet, selection: TableOptions, wanted: list[str]
) -> tuple[pa.Table, list[str]]:
    """Find a table's scores, and parse them as numbers.

    An exported table has our metrics as its scores. In any other, every column of numbers is one.
    """
    taken = _NOT_SCORES | {plain(title) for title in selection.columns.values()}
    titles = [title for title in sheet.cells.column_names if title in table.column_names and plain(title) not in taken]
    if {"status", "reason"} <= set(table.column_names):
        titles = [title for title in titles if title in (*METRICS, *wanted) or title.startswith(_BRIDGED)] or titles
    names = [title for title in titles if sheet.is_mostly_numbers(title) or title in METRICS]
    for name in names:
        table = table.set_column(table.column_names.index(name), name, sheet.numbers(name))
    return table, names


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_floating(column.type) or pa.types.is_integer(column.type))


def _as_ratings(name: str, table: pa.Table, names: list[str]) -> Ratings:
    # 1 where a score should rise with the opinions, -1 where it should fall, and 0 where its direction is unknown.
    agreeing = dict.fromkeys(names, 0)
    for score, about in score_attributes(table.schema).items():
        if score in agreeing:
            agreeing[score] = 1 if (about["direction"] == "higher") == rating.higher_is_better(table) else -1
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


def _fit_calibration(ratings: Ratings, table: pa.Table, scale: tuple[float, float] | None, credit: str) -> Model:
    """Fit each metric's mapping onto the opinions, as a model."""
    quality = rating.as_quality(ratings.opinions, rating.higher_is_better(table), scale)
    described = score_attributes(table.schema)
    arrays = {}
    for name, scores in ratings.scores.items():
        usable = ratings.usable(name)
        if usable.sum() < _MIN_ROWS_TO_CALIBRATE or not np.ptp(scores[usable]):
            log.warning(
                f"{name} gets no mapping, which needs {_MIN_ROWS_TO_CALIBRATE} rated rows with differing scores."
            )
            continue
        about = described.get(name)
        rising = about["direction"] == "higher" if about else spearman(scores[usable], quality[usable]) >= 0
        perfect = about["range"][rising] if about and name in METRICS and METRICS[name].about.needs_reference else None
        arrays[name] = fit_mapping(scores[usable], quality[usable], rising, perfect)
    if not arrays:
        raise UsageError("No mapping could be fitted, so none is saved; rate more images.")
    card = {"data": ratings.name, "credit": credit, "images": len(table), "iqa_dask_version": __version__}
    card["keys"] = {name: described[name]["key"] for name in arrays if name in described}
    if described:
        card["largest_pixels"] = int((numbers(table["width"]).astype(np.int64) * numbers(table["height"])).max())
    return Model(KIND, arrays, card)
