"""The one view of a run's scored rows. Everything outside `results/` asks it for columns by name.

A run has up to four tables: the listing, the plan, the state and the grades. They have the same rows in the same order,
so they are put side by side without a join, which for ten million rows would have to spill. Only this module relies on
that, and it reads only the tables that a question needs.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import pyarrow as pa

from iqa_dask.database.connection import Table
from iqa_dask.metrics.base import is_score
from iqa_dask.results.fields import fields_of
from iqa_dask.results.grading import GRADES
from iqa_dask.results.layout import LOW_RESOLUTION, table_layout
from iqa_dask.results.plan import Plan
from iqa_dask.results.state import build_state, is_undefined, needs_conditions, output_name, value_name
from iqa_dask.tables import as_vectors, half_matrix

_FROM_THE_PLAN = {
    "files": "files",
    "state": "state",
    "listed_status": "status",
    "listed_reason": "reason",
    "listed_pair_status": "pair_status",
    "listed_pair_reason": "pair_reason",
}


class ScoredRows:
    """What is known of each row of a plan. Its columns are those of `results.columns`, and these:

    - `row`, its number; `files` and `state`, the halves of its key;
    - `listed_status` and `listed_pair_status`, with their reasons, where the listing alone ruled it out;
    - `is_done`, and `needs`, the indexes of the metrics, and after them of the computed columns, that it lacks;
    - `checked_in_run`, the run that last read it, and `reference_checked`, when its reference was read;
    - `read_error`, if the storage failed on it in this run, with that record's `read_conditions`;
    - `grade`, which may be null, `poor`, its `causes`, and `other_kind` for a kind of image that is not judged;
    - `has_value`, whether any metric has one; and each metric's outputs, under the names that `output` gives;
    - with a `listing`, which only a running job has, the rest of a corpus's columns, such as `image_path`.

    What is not known is null. A score is NaN if it was measured and is undefined.
    """

    def __init__(self, plan: Plan, records: Table, listing: Table | None = None) -> None:
        self.plan = plan
        self.database = records.database
        self._listing = listing
        self.fields = fields_of(plan)
        self._state = build_state(plan, records, self.fields)

    def __len__(self) -> int:
        return len(self._state)

    @property
    def scores(self) -> dict[str, str]:
        """Map the name of each metric that gives a score, and not a vector, to its column."""
        metrics = enumerate(self.plan.metrics)
        return {metric.name: value_name(index, metric) for index, metric in metrics if is_score(metric.attributes)}

    @property
    def embedding(self) -> str | None:
        """Name the column of embeddings, as bytes that are empty where there is none, if the run has made them."""
        is_measured = any(metric.name == "embedding" for metric in self.plan.measured)
        return self.output("embedding", "half_vector") if is_measured else None

    def output(self, metric: str, kind: str) -> str:
        """Name the column of a metric's output, such as its `features`, or of what those `depends` on."""
        index = [planned.name for planned in self.plan.measured].index(metric)
        return output_name(index, kind)

    def select(self, *names: str, **renamed: str) -> str:
        """Write a subquery for these columns of every row. A keyword gives a column another name."""
        wanted = {name: name for name in names} | renamed
        tables = self._tables_for(list(wanted.values()))
        columns = [f'{self._expression(name, tables)} AS "{alias}"' for alias, name in wanted.items()]
        return f"(SELECT {', '.join(columns)} FROM {' POSITIONAL JOIN '.join(map(str, tables))})"

    def count(self, condition: str) -> int:
        """Count the rows that meet a condition, which is SQL on named columns."""
        names = [word for word in dict.fromkeys(re.findall(r"\w+", condition)) if word in self._names]
        return int(self.database.fetch_value(f"SELECT count(*) FROM {self.select(*names)} WHERE {condition}"))

    def take(self, row_ids: Sequence[int], *names: str) -> pa.Table:
        """Read these columns of a few rows, in the given order."""
        # Each table is asked on its own, so that it skips straight to those rows.
        found = {table: table.take(row_ids) for table in self._tables_for(names)}
        columns = {}
        for name in names:
            if name == "row":
                columns[name] = pa.array(row_ids, pa.int64())
            elif name in self._derived:
                with self.database.register(found[self._state]) as state:
                    columns[name] = self.database.fetch_arrow(f"SELECT {self._derived[name]} FROM {state}").column(0)
            else:
                columns[name] = found[self._table_of(name)][_FROM_THE_PLAN.get(name, name)]
        return pa.table(columns)

    def read_published(self, start: int, stop: int, titles: Sequence[str]) -> pa.Table:
        """Read a slice of some columns as the published table shows them. `is_done` may be among them."""
        layout = self._layout | {"is_done": "is_done"}
        rows = self.database.fetch_arrow(
            f"""SELECT {", ".join(layout[title] for title in titles)} FROM {self._state}
            WHERE rowid >= $start AND rowid < $stop""",
            start=start,
            stop=stop,
        )
        packed = {one.name: one.size for one in self.plan.metrics if one.size and one.outputs[0].kind == "half_vector"}
        columns = zip(titles, rows.columns, strict=True)
        return pa.table(
            {title: as_vectors(half_matrix(one, packed[title])) if title in packed else one for title, one in columns}
        )

    def drop(self) -> None:
        self._state.drop()
        if self.fields is not None:
            self.fields.drop()

    @cached_property
    def _layout(self) -> dict[str, str]:
        return table_layout(self.plan)

    @cached_property
    def _grades(self) -> Table:
        """Grade every row. This is done in NumPy, by the very code that the published table's `poor` comes from."""
        grading = self.plan.grading
        slices = (self.read_published(start, stop, grading.columns) for start, stop in self._state.slice_bounds())
        return self.database.from_slices("grades", GRADES, map(grading.grade, slices))

    @cached_property
    def _derived(self) -> dict[str, str]:
        """Write SQL on the state for the columns that are worked out only when they are asked for."""
        plan = self.plan
        needs = [f"CASE WHEN {condition} THEN {index} END" for index, condition in enumerate(needs_conditions(plan))]
        grader = next((metric for metric in plan.metrics if metric.name == plan.grading.metric), None)
        named = f"coalesce({self._layout[grader.causes]}, '')" if grader and grader.causes else "''"
        is_small = f"width::BIGINT * height < {int(plan.grading.min_pixels)}"
        # What lowered the score comes first.
        causes = [
            f"nullif({named}, '')",
            f"CASE WHEN {is_small} AND NOT contains({named}, '{LOW_RESOLUTION}') THEN '{LOW_RESOLUTION}' END",
        ]
        has_value = " OR ".join(f"NOT {is_undefined(index, metric)}" for index, metric in enumerate(plan.metrics))
        return {
            "needs": f"list_filter([{', '.join(needs)}], lambda needed: needed IS NOT NULL)",
            "causes": f"concat_ws(', ', {', '.join(causes)})",
            "has_value": f"coalesce({has_value}, false)",
        }

    @cached_property
    def _names(self) -> set[str]:
        listed = [] if self._listing is None else self._listing.schema.names
        return {*self._state.schema.names, *self._derived, *_FROM_THE_PLAN, *GRADES.names, *listed}

    def _table_of(self, name: str) -> Table:
        if name in self._state.schema.names or name in self._derived:
            return self._state
        if name in _FROM_THE_PLAN:
            return self.plan.rows
        if name in GRADES.names:
            return self._grades
        if self._listing is not None and name in self._listing.schema.names:
            return self._listing
        raise KeyError(f"The scored rows have no column {name}.")

    def _tables_for(self, names: Sequence[str]) -> list[Table]:
        tables = list(dict.fromkeys(self._table_of(name) for name in names if name != "row"))
        # One table knows its rows' numbers as `rowid`. Side by side, they come from the state.
        if len(tables) != 1 and "row" in names and self._state not in tables:
            tables.append(self._state)
        return tables

    def _expression(self, name: str, tables: Sequence[Table]) -> str:
        if name == "row" and len(tables) == 1:
            return "rowid"
        return self._derived.get(name) or f'{self._table_of(name)}."{_FROM_THE_PLAN.get(name, name)}"'
