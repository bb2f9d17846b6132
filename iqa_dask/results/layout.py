"""The columns of the published table, in order, each as SQL on the state."""

import pyarrow as pa

from iqa_dask.metrics.base import Output
from iqa_dask.results.columns import SHOWN, Column, Computed
from iqa_dask.results.plan import Plan, PlannedMetric
from iqa_dask.results.state import is_undefined, output_name, value_name

LOW_RESOLUTION = "low resolution"


def table_layout(plan: Plan) -> dict[str, str]:
    """Return SQL for each column but `poor` and a manifest's, which the state does not hold."""
    layout: dict[str, str] = {}
    for column in SHOWN:
        if column.name == "notes":
            layout |= output_layout(plan, "score", "vector", "half_vector") | output_layout(plan, "text")
            layout["notes"] = _notes(plan)
        elif column.name == "poor":
            layout |= output_layout(plan, "label")
        elif column in plan.computed or not isinstance(column, Computed):  # an older plan may lack a computed one
            layout[column.name] = _without_nulls(column)
    return layout | output_layout(plan, "features")


def output_layout(plan: Plan, *kinds: str) -> dict[str, str]:
    """Return SQL for the columns of the metrics' outputs of these kinds."""
    layout: dict[str, str] = {}
    for index, metric in enumerate(plan.measured):
        # A second dimension that nobody asked for would multiply the rows of `to_dataframe`.
        if metric.size and metric not in plan.metrics:
            continue
        for output in metric.outputs:
            if output.kind in kinds:
                layout |= _output_columns(index, metric, output)
    return layout


def _output_columns(index: int, metric: PlannedMetric, output: Output) -> dict[str, str]:
    name = output_name(index, output.kind)
    if output.kind == "features":
        return {title: f"coalesce({name}[{number}], 'NaN')" for number, title in enumerate(output.columns, 1)}
    if output.kind == "score":
        sql = f"coalesce({name}, 'NaN')"
    elif output.kind in ("vector", "half_vector"):
        sql = f"CASE WHEN NOT {is_undefined(index, metric)} THEN {name} END"
    else:
        # The text of an undefined score is the row's reason instead.
        value = value_name(index, metric)
        is_defined = f"NOT {is_undefined(index, metric)}" if metric.size else f"isfinite({value})"
        sql = f"coalesce(CASE WHEN {is_defined} THEN {name} END, '')"
    return dict.fromkeys(output.columns, sql)


def _without_nulls(column: Column) -> str:
    """Show what is absent as nothing, zero, false or NaN, since a zarr array has no nulls; and bytes in hexadecimal."""
    if column.size:
        return column.name
    if pa.types.is_fixed_size_binary(column.type) or pa.types.is_large_binary(column.type):
        return f"coalesce(lower(hex({column.name})), '')"
    if pa.types.is_integer(column.type):
        return f"coalesce({column.name}, 0)"
    if pa.types.is_boolean(column.type):
        return f"coalesce({column.name}, false)"
    absent = "NaN" if pa.types.is_floating(column.type) else ""
    return f"coalesce({column.name}, '{absent}')"


def _notes(plan: Plan) -> str:
    low_resolutions = [metric.attributes.get("low_resolution", 0) for metric in plan.metrics]
    is_small = f"width::BIGINT * height < {int(max(plan.grading.min_pixels, *low_resolutions))}"
    notes = ["nullif(notes, '')", f"CASE WHEN {is_small} THEN '{LOW_RESOLUTION}' END"]
    for index, metric in enumerate(plan.by_products, len(plan.metrics)):
        if not metric.size:
            notes.append(f"CASE WHEN {is_undefined(index, metric)} THEN '{metric.name} not judged' END")
    return f"concat_ws('; ', {', '.join(notes)})"
