"""The table of results that people see."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from iqa_dask import __version__
from iqa_dask.metrics.base import Output
from iqa_dask.results.plan import side_by_side
from iqa_dask.results.state import State, column_of
from iqa_dask.storage.database import SLICE
from iqa_dask.storage.marker import FORMAT_VERSIONS
from iqa_dask.tables import as_numpy, attributes, described

if TYPE_CHECKING:
    import xarray


class Results:
    """The rows of a state that are done, a slice at a time."""

    def __init__(self, state: State) -> None:
        self._state, self.database = state, state.database
        self._outputs = {kind: self._columns_of(kind) for kind in ("score", "text", "features")}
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
        return {name for title, name in titles if carried.has_gaps(title)}

    def slice(self, start: int, stop: int) -> pa.Table:
        plan = self._state.plan
        shown = {
            "image": "image",
            "reference": "coalesce(reference, '')",
            "status": "status",
            "reason": "reason",
            "width": "coalesce(width, 0)",
            "height": "coalesce(height, 0)",
            **self._outputs["score"],
            **self._outputs["text"],
            "notes": "notes",
            "bytes": "coalesce(bytes, 0)",
            "sha256": "coalesce(lower(hex(sha256)), '')",
        }
        values = ", ".join([*shown.values(), *self._outputs["features"].values()])
        rows = self.database.arrow(
            f"SELECT needs = 0, {values} FROM {self._state.table} WHERE rowid >= $start AND rowid < $stop",
            start=start,
            stop=stop,
        )
        is_done, columns = rows.column(0), rows.columns[1:]
        table = side_by_side(pa.table(columns[: len(shown)], list(shown)), plan.carried_slice(start, stop))
        table = side_by_side(table, pa.table(columns[len(shown) :], list(self._outputs["features"])))
        about = {
            "format_version": FORMAT_VERSIONS["results"],
            "iqa_dask_version": __version__,
            "source": plan.source,
            "metrics": [metric.name for metric in plan.metrics],
        }
        return described(table, about, {metric.name: metric.attributes for metric in plan.metrics}).filter(is_done)

    def _columns_of(self, kind: str) -> dict[str, str]:
        """SQL for each column of that kind."""
        return {
            title: shown_output(place, output, index)
            for place, metric in enumerate(self._state.plan.metrics)
            for output in metric.outputs
            if output.kind == kind
            for index, title in enumerate(output.columns)
        }


def shown_output(place: int, output: Output, index: int = 0) -> str:
    """SQL on a state's table. The text of an undefined score is the row's reason instead."""
    name = column_of(place, output)
    return {
        "score": f"coalesce({name}, 'NaN')",
        "text": f"coalesce(CASE WHEN isfinite(score_{place}) THEN {name} END, '')",
        "features": f"coalesce({name}[{index + 1}], 'NaN')",
    }[output.kind]


def metrics_of(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """Each metric's attributes."""
    return {name: attributes(schema.field(name)) for name in attributes(schema).get("metrics", ())}


def as_dataset(table: pa.Table) -> "xarray.Dataset":
    import xarray

    variables = {field.name: ("row", as_numpy(table[field.name]), attributes(field)) for field in table.schema}
    return xarray.Dataset(variables, attrs=attributes(table.schema))
