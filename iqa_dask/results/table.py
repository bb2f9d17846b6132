"""The table of results that people see."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask import __version__
from iqa_dask.arrays import Array
from iqa_dask.results.plan import OWN_COLUMNS, Stored
from iqa_dask.results.records import note_column, score_column
from iqa_dask.results.state import State
from iqa_dask.storage.marker import FORMAT_VERSIONS
from iqa_dask.tables import TEXT, Column, as_numpy, attributes, described, joined, mapped, mask, numbers, valid, where

if TYPE_CHECKING:
    import xarray


def results_table(state: State) -> pa.Table:
    """The plan's rows that are done."""
    plan = state.plan
    scores = {metric.name: state.score(metric) for metric in plan.metrics}
    status, reason = _verdicts(state, scores)
    with_pairs = any(metric.needs_reference for metric in plan.metrics)
    notes = [state.column("notes", "status")]
    if with_pairs:
        notes.append(where(~valid(plan.rows["pair_status"]), plan.rows["pair_reason"]))
        notes.append(state.column("pair_notes", "pair_status", True))
    columns = {
        "image": plan.rows["image"],
        "reference": plan.rows["reference"].fill_null(""),
        "status": status,
        "reason": reason,
        "width": state.column("width").fill_null(0),
        "height": state.column("height").fill_null(0),
        **{name: score.fill_null(np.nan) for name, score in scores.items()},
        **{
            metric.note_column: where(np.isfinite(numbers(scores[metric.name])), _note(state, metric)).fill_null("")
            for metric in plan.metrics
            if metric.note_column
        },
        "notes": joined(*notes, between="; "),
        "bytes": plan.rows["image_size"].fill_null(0),
        "sha256": mapped(lambda digest: digest.hex() if digest else "", TEXT, state.column("sha256")),
    }
    table = pa.table(columns)
    for field in plan.rows.drop_columns(list(OWN_COLUMNS)).schema:
        table = table.append_column(field, plan.rows[field.name])
    for metric in plan.metrics:
        for name, values in _features(state, metric):
            table = table.append_column(name, pa.array(values))
    about = {
        "format_version": FORMAT_VERSIONS["results"],
        "iqa_dask_version": __version__,
        "source": plan.source,
        "metrics": list(scores),
    }
    table = described(table, about, {metric.name: metric.attributes for metric in plan.metrics})
    return table.filter(state.needs == 0) if state.needs.any() else table


def metrics_of(table: pa.Table) -> dict[str, dict[str, Any]]:
    """Each metric's attributes."""
    return {name: attributes(table.field(name)) for name in attributes(table.schema).get("metrics", ())}


def has_score(table: pa.Table) -> Array:
    return np.asarray(np.any([~np.isnan(numbers(table[name])) for name in metrics_of(table)], axis=0))


def as_dataset(table: pa.Table) -> "xarray.Dataset":
    import xarray

    variables = {field.name: ("row", as_numpy(table[field.name]), attributes(field)) for field in table.schema}
    return xarray.Dataset(variables, attrs=attributes(table.schema))


def _verdicts(state: State, scores: dict[str, Column]) -> tuple[Column, Column]:
    """A failure counts only where it cost a score that was asked for."""
    metrics = state.plan.metrics
    lacking = np.any([~valid(score) for score in scores.values()], axis=0)
    undefined = {name: mask(pc.is_nan(score)) for name, score in scores.items()}
    why_undefined = joined(*(where(undefined[metric.name], _note(state, metric)) for metric in metrics), between=" ")
    (failure, why), (pair_failure, pair_why) = state.verdict(of_pair=False), state.verdict(of_pair=True)
    partial = where(np.any(list(undefined.values()), axis=0), "partial")
    status = pc.coalesce(where(lacking, failure), where(lacking, pair_failure), partial).fill_null("ok")
    reason = pc.coalesce(
        where(lacking & valid(failure), why), where(lacking & valid(pair_failure), pair_why), why_undefined
    )
    return status, reason


def _note(state: State, metric: Stored) -> Column:
    return state.column(note_column(metric.key), score_column(metric.key), metric.needs_reference)


def _features(state: State, metric: Stored) -> Iterator[tuple[str, Array]]:
    if metric.feature_names:
        lists = state.column(metric.features_column)
        flat, present = numbers(pc.list_flatten(lists)), valid(lists)
        for index, name in enumerate(metric.feature_names):
            values = np.full(len(lists), np.nan)
            values[present] = flat[index :: len(metric.feature_names)]
            yield f"{metric.name}_{name}", values
