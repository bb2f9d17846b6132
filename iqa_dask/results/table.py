"""The table of results that people see."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from iqa_dask import __version__
from iqa_dask.corpus.corpus import SAMPLE_KEY
from iqa_dask.metrics.base import Output
from iqa_dask.results.plan import Plan, side_by_side
from iqa_dask.results.standard import default_standard
from iqa_dask.results.state import State, column_of
from iqa_dask.storage.database import SLICE
from iqa_dask.storage.marker import FORMAT_VERSIONS
from iqa_dask.tables import as_numpy, attributes, described

if TYPE_CHECKING:
    import xarray

LOW_RESOLUTION = "low resolution"


class Results:
    """The rows of a state that are done, a slice at a time."""

    def __init__(self, state: State) -> None:
        self._state, self.database = state, state.database
        self.schema = self.slice(0, 0).schema

    def __len__(self) -> int:
        return self._state.count("needs = 0")

    def slices(self) -> Iterator[pa.Table]:
        return (self.slice(start, start + SLICE) for start in range(0, len(self._state.table), SLICE))

    def has_gaps(self, title: str) -> bool:
        """Only a manifest's columns can."""
        return title in self._with_gaps

    @cached_property
    def _with_gaps(self) -> set[str]:
        carried, shown = self._state.plan.carried, self._state.plan.carried_slice(0, 0)
        if carried is None or shown is None:
            return set()
        titles = zip(carried.schema.names, shown.column_names, strict=True)
        return {_title_of(name) for title, name in titles if carried.has_gaps(title)}

    def slice(self, start: int, stop: int) -> pa.Table:
        plan, shown = self._state.plan, shown_columns(self._state.plan)
        rows = self.database.arrow(
            f"""SELECT needs = 0, {", ".join(shown.values())} FROM {self._state.table}
            WHERE rowid >= $start AND rowid < $stop""",
            start=start,
            stop=stop,
        )
        is_done, table = rows.column(0), pa.table(rows.columns[1:], list(shown))
        table = table.append_column("poor", plan.standard.verdicts(table)["poor"])
        features = list(_outputs(plan, "features"))
        before_features = side_by_side(table.drop_columns(features), plan.carried_slice(start, stop))
        table = side_by_side(before_features, table.select(features))
        table = pa.table(
            table.columns, schema=pa.schema(field.with_name(_title_of(field.name)) for field in table.schema)
        )
        about = {
            "format_version": FORMAT_VERSIONS["results"],
            "iqa_dask_version": __version__,
            "source": plan.source,
            "metrics": [metric.name for metric in plan.shown_metrics],
        }
        if plan.match:
            about["match"] = plan.match
        of_columns = {metric.name: metric.attributes for metric in plan.metrics} | {"poor": plan.standard.attributes}
        return described(table, about, of_columns).filter(is_done)


def _title_of(name: str) -> str:
    return "key" if name == SAMPLE_KEY else name


def shown_columns(plan: Plan) -> dict[str, str]:
    """SQL on a state's table for each column but `poor` and a manifest's."""
    low_resolutions = [metric.attributes.get("low_resolution", 0) for metric in plan.metrics]
    is_small = f"width::BIGINT * height < {int(max(plan.standard.min_pixels, *low_resolutions))}"
    return {
        "image": "image",
        "reference": "coalesce(reference, '')",
        "status": "status",
        "reason": "reason",
        "width": "coalesce(width, 0)",
        "height": "coalesce(height, 0)",
        **_outputs(plan, "score"),
        **_outputs(plan, "text"),
        "notes": f"concat_ws('; ', nullif(notes, ''), CASE WHEN {is_small} THEN '{LOW_RESOLUTION}' END)",
        "bytes": "coalesce(bytes, 0)",
        "sha256": "coalesce(lower(hex(sha256)), '')",
        "reference_bytes": "coalesce(reference_bytes, 0)",
        **_outputs(plan, "label"),
        **_outputs(plan, "features"),
    }


def _outputs(plan: Plan, kind: str) -> dict[str, str]:
    return {
        title: _shown_output(place, output, index)
        for place, metric in enumerate(plan.metrics)
        for output in metric.outputs
        if output.kind == kind
        for index, title in enumerate(output.columns)
    }


def _shown_output(place: int, output: Output, index: int) -> str:
    """The text of an undefined score is the row's reason instead."""
    name = column_of(place, output)
    if output.kind == "score":
        return f"coalesce({name}, 'NaN')"
    if output.kind == "features":
        return f"coalesce({name}[{index + 1}], 'NaN')"
    return f"coalesce(CASE WHEN isfinite(score_{place}) THEN {name} END, '')"


def from_version_1(rows: pa.Table) -> pa.Table:
    """A published table that had no `poor`, and so may have a manifest's column of that name."""
    standard = default_standard(metrics_of(rows.schema))
    fields = [field.with_name("manifest_poor") if field.name == "poor" else field for field in rows.schema]
    judged = pa.table(rows.columns, schema=pa.schema(fields)).append_column("poor", standard.verdicts(rows)["poor"])
    return described(judged, attributes(rows.schema), {"poor": standard.attributes})


def metrics_of(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """Each metric's attributes."""
    return {name: attributes(schema.field(name)) for name in attributes(schema).get("metrics", ())}


def as_dataset(table: pa.Table) -> "xarray.Dataset":
    import xarray

    variables = {field.name: ("row", as_numpy(table[field.name]), attributes(field)) for field in table.schema}
    return xarray.Dataset(variables, attrs=attributes(table.schema))
