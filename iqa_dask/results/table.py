"""The table of results that people see: in `scores.zarr`, in exports, and as a dataset."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.corpus import CODED_BYTES, SAMPLE_KEY
from iqa_dask.database.connection import rows_per_slice
from iqa_dask.metrics.base import is_score
from iqa_dask.results.grading import default_rule
from iqa_dask.results.layout import output_layout, table_layout
from iqa_dask.results.rows import ScoredRows
from iqa_dask.storage.marker import FORMAT_VERSIONS
from iqa_dask.tables import attributes, dimensions_of, side_by_side, variable_values, with_attributes
from iqa_dask.version import __version__

if TYPE_CHECKING:
    import xarray


class ResultsTable:
    """The rows that are done, a slice at a time."""

    def __init__(self, rows: ScoredRows) -> None:
        self.database = rows.database
        self._rows = rows
        self._plan = rows.plan
        self.schema = self._slice(0, 0).schema

    def __len__(self) -> int:
        return self._rows.count("is_done")

    def slices(self) -> Iterator[pa.Table]:
        step = rows_per_slice(self.schema)
        return (self._slice(start, start + step) for start in range(0, len(self._rows), step))

    def has_nulls(self, title: str) -> bool:
        return title in self._carried_with_nulls

    @cached_property
    def _carried_with_nulls(self) -> set[str]:
        """Name the columns that have nulls. Of those with one value a row, only a manifest's can."""
        carried = self._plan.carried
        renamed = self._plan.carried_slice(0, 0)
        if carried is None or renamed is None:
            return set()
        titles = zip(carried.schema.names, renamed.column_names, strict=True)
        return {_shown_title(new) for old, new in titles if carried.has_nulls(old)}

    def _slice(self, start: int, stop: int) -> pa.Table:
        plan = self._plan
        table = self._rows.read_published(start, stop, ["is_done", *table_layout(plan)])
        is_done = table.column(0)
        table = table.remove_column(0)
        table = table.append_column("poor", plan.grading.grade(table)["poor"])

        # Features are many and seldom read, so they come last.
        features = table.select(list(output_layout(plan, "features")))
        table = side_by_side(table.drop_columns(features.column_names), plan.carried_slice(start, stop))
        table = side_by_side(table, features)
        if CODED_BYTES in table.column_names:
            sizes = pc.coalesce(table[CODED_BYTES], table["bytes"])
            table = table.set_column(table.column_names.index("bytes"), "bytes", sizes).drop_columns(CODED_BYTES)
        schema = pa.schema(field.with_name(_shown_title(field.name)) for field in table.schema)
        table = pa.table(table.columns, schema=schema)

        about = {
            "format_version": FORMAT_VERSIONS["results"],
            "iqa_dask_version": __version__,
            "source": plan.source,
            "metrics": [metric.name for metric in plan.metrics],
        }
        if plan.match:
            about["match"] = plan.match
        about_columns = {metric.name: metric.attributes for metric in plan.measured}
        about_columns |= {column.name: {"size": column.size} for column in plan.computed if column.size}
        about_columns["poor"] = plan.grading.attributes
        return with_attributes(table, about, about_columns).filter(is_done)


def _shown_title(name: str) -> str:
    return "key" if name == SAMPLE_KEY else name


def from_version_1(rows: pa.Table) -> pa.Table:
    """Add `poor` to a published table of version 1, which may have a manifest's column of that name."""
    grading = default_rule(score_attributes(rows.schema))
    fields = [field.with_name("manifest_poor") if field.name == "poor" else field for field in rows.schema]
    judged = pa.table(rows.columns, schema=pa.schema(fields)).append_column("poor", grading.grade(rows)["poor"])
    return with_attributes(judged, attributes(rows.schema), {"poor": grading.attributes})


def score_attributes(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """Return the attributes of each metric that gives a score, and not a vector or a text."""
    found = {name: attributes(schema.field(name)) for name in attributes(schema).get("metrics", ())}
    return {name: about for name, about in found.items() if is_score(about)}


def as_dataset(table: pa.Table) -> "xarray.Dataset":
    import xarray

    variables = {
        field.name: (dimensions_of(field), variable_values(table, field), attributes(field)) for field in table.schema
    }
    return xarray.Dataset(variables, attrs=attributes(table.schema))
