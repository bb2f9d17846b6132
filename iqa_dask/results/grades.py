"""Every row's grade and verdict, by which reports rank images and audits call them poor."""

from functools import cached_property
from typing import Any

from iqa_dask.results.standard import VERDICTS
from iqa_dask.results.state import State
from iqa_dask.results.summary import distribution
from iqa_dask.results.table import LOW_RESOLUTION, shown_columns


class Grades:
    """`rows` is SQL for the state's table with `grade`, which may be null, `poor`, `other_kind` and `causes`."""

    def __init__(self, state: State) -> None:
        self._state, self._database = state, state.database
        self.standard = standard = state.plan.standard
        shown = shown_columns(state.plan)
        query = f"""SELECT {", ".join(shown[title] for title in standard.columns)} FROM {state.table}
            WHERE rowid >= $start AND rowid < $stop"""
        slices = (self._database.arrow(query, start=start, stop=stop) for start, stop in state.table.stretches())
        verdicts = self._database.load(
            "grades", VERDICTS, (standard.verdicts(rows.rename_columns(standard.columns)) for rows in slices)
        )
        too_small = f"CASE WHEN width::BIGINT * height < {int(standard.min_pixels)} THEN '{LOW_RESOLUTION}' END"
        explaining = [metric for metric in state.plan.metrics if metric.name == standard.metric and metric.causes]
        causes = ", ".join([too_small, *(f"nullif({shown[metric.causes]}, '')" for metric in explaining)])
        self.rows = f"(SELECT *, concat_ws(', ', {causes}) AS causes FROM {state.table} POSITIONAL JOIN {verdicts})"

    def count(self, condition: str) -> int:
        return int(self._database.value(f"SELECT count(*) FROM {self.rows} WHERE {condition}"))

    def worst(self, count: int) -> list[dict[str, Any]]:
        order = "grade" if self.standard.higher_is_better else "grade DESC"
        return self._database.rows(
            f"FROM {self.rows} WHERE grade IS NOT NULL ORDER BY {order}, row LIMIT $count", count=count
        )

    @cached_property
    def other_kinds(self) -> dict[str, int]:
        """How many images of each kind were not judged, commonest first."""
        found = self._database.rows(
            f"""SELECT other_kind, count(*) AS count FROM {self.rows} WHERE other_kind IS NOT NULL
            GROUP BY other_kind ORDER BY count DESC, other_kind"""
        )
        return {one["other_kind"]: one["count"] for one in found}

    @cached_property
    def distribution(self) -> dict[str, float]:
        return distribution(self._database, self.rows, "grade")
