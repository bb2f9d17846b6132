"""Bytes against quality: for each group of copies, and for the smallest copy of each master that is good enough."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from iqa_dask.database.connection import SlicedTable, Table
from iqa_dask.results.grouping import Grouping
from iqa_dask.results.limits import Limit
from iqa_dask.results.table import score_attributes
from iqa_dask.tables import attributes
from iqa_dask.text import counted

_QUANTILES = {"min": 0, "p5": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
_GROUPS_NAMED = 3
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


class Groups:
    """A copy that lacks every score counts, with its bytes, but takes no part in any ratio."""

    def __init__(self, table: SlicedTable, grouping: Grouping) -> None:
        self._database, self.metrics = table.database, score_attributes(table.schema)
        self._by, self._rule = grouping.names, attributes(table.schema.field("poor"))
        self._columns = {name: f"score_{place}" for place, name in enumerate(self.metrics)}

        def pick_columns(rows: pa.Table) -> pa.Table:
            columns = {name: rows[name] for name in ("image", "reference", "bytes", "width", "height", "poor")}
            is_known = "reference_bytes" in rows.column_names  # it is not in results of version 1
            columns["reference_bytes"] = rows["reference_bytes"] if is_known else pa.nulls(len(rows), pa.int64())
            scores = {column: rows[name] for name, column in self._columns.items()}
            return pa.table(columns | scores | {"name": grouping.of(rows)})

        copies = self._database.from_slices(
            "copies", pick_columns(table.schema.empty_table()).schema, map(pick_columns, table.slices())
        )
        has_score = " OR ".join(f"NOT isnan({column})" for column in self._columns.values())
        self._copies = f"""(
            SELECT * REPLACE (nullif(reference, '') AS reference, nullif(reference_bytes, 0) AS reference_bytes),
                {has_score} AS is_scored
            FROM {copies}
        )"""

    def __len__(self) -> int:
        return int(self._database.fetch_value(f"SELECT count(*) FROM (SELECT DISTINCT name FROM {self._copies})"))

    def summary(self) -> dict[str, Any]:
        masters = self._database.fetch_value(f"SELECT count(DISTINCT reference) FROM {self._copies} WHERE is_scored")
        groups = self._figures()
        if self._rule["poor_below"] is None and not self._rule["min_pixels"]:  # then 0% would be a false comfort
            groups = {name: group | {"poor": None} for name, group in groups.items()}
        return {
            "by": self._by,
            "poor": self._rule,
            "metrics": {name: about["direction"] for name, about in self.metrics.items()},
            "masters": masters,
            "same_masters": all(group["masters"] == masters for group in groups.values()),
            "groups": groups,
            "notes": _notes(groups, masters),
        }

    def _figures(self) -> dict[str, dict[str, Any]]:
        """Compute each group's figures, ordered by name, with the numbers in names in numeric order."""
        sizes = self._database.fetch_rows(
            f"""SELECT name, count(*) AS count, count(*) FILTER (is_scored) AS scored,
                count(DISTINCT reference) FILTER (is_scored) AS masters, sum(bytes) AS bytes,
                8 * sum(bytes) FILTER (is_scored) / sum(width::BIGINT * height) FILTER (is_scored) AS bits_per_pixel,
                sum(bytes) FILTER (is_scored AND reference_bytes > 0) / sum(reference_bytes) FILTER (is_scored)
                    AS share_of_masters,
                avg(poor::INTEGER) FILTER (is_scored) AS poor
            FROM {self._copies} GROUP BY name"""
        )
        groups = {one.pop("name"): one for one in sorted(sizes, key=lambda one: _in_natural_order(one["name"]))}
        for metric, about in self.metrics.items():
            found = self._percentiles(self._columns[metric])
            for name, group in groups.items():
                figures = found.get(name) or dict.fromkeys(_QUANTILES, math.nan)
                worst = figures["min" if about["direction"] == "higher" else "max"]
                group[metric] = {figure: figures[figure] for figure in ("median", "p5", "p95")} | {"worst": worst}
        return groups

    def smallest_passing(self, target: Sequence[Limit]) -> Table:
        """Choose each master's smallest copy that meets the target. Where none does, the copy's columns are null."""
        passes = " AND ".join(
            f"NOT isnan({self._columns[limit.name]}) AND {self._columns[limit.name]} {limit.comparison} $value_{at}"
            for at, limit in enumerate(target)
        )
        return self._database.create_table_as(
            "choices",
            f"""WITH chosen AS (
                FROM {self._copies} WHERE {passes}
                QUALIFY row_number() OVER (PARTITION BY reference ORDER BY bytes, image) = 1
            ),
            masters AS (
                SELECT reference, max(reference_bytes) AS reference_bytes FROM {self._copies}
                WHERE reference IS NOT NULL GROUP BY reference
            )
            SELECT reference, image, name AS "group", width, height, bytes, masters.reference_bytes,
                masters.reference_bytes - bytes AS bytes_saved, {", ".join(self._columns.values())}
            FROM masters LEFT JOIN chosen USING (reference) ORDER BY reference""",
            **{f"value_{at}": limit.value for at, limit in enumerate(target)},
        )

    def rename_scores(self, choices: pa.Table) -> pa.Table:
        return choices.rename_columns({column: name for name, column in self._columns.items()})

    def _percentiles(self, column: str) -> dict[str, dict[str, float]]:
        """Compute each group's percentiles, interpolated as NumPy does.

        It sorts, which can spill to disk, as DuckDB's own quantiles cannot.
        """
        in_order = self._database.create_table_as(
            "sorted", f"SELECT name, {column} AS value FROM {self._copies} WHERE NOT isnan(value) ORDER BY name, value"
        )
        found = self._database.fetch_rows(
            f"""WITH places AS (
                SELECT name, figure, first + share * (last - first) AS place
                FROM (SELECT name, min(rowid) AS first, max(rowid) AS last FROM {in_order} GROUP BY name),
                    (SELECT unnest($figures::VARCHAR[]) AS figure, unnest($shares::DOUBLE[]) AS share)
            )
            SELECT places.name, figure,
                if(below.value = above.value, below.value, below.value + place % 1 * (above.value - below.value))
                    AS value
            FROM places
            JOIN {in_order} AS below ON below.rowid = floor(place)::BIGINT
            JOIN {in_order} AS above ON above.rowid = ceil(place)::BIGINT""",
            figures=list(_QUANTILES),
            shares=[float(share) for share in _QUANTILES.values()],
        )
        in_order.drop()
        figures: dict[str, dict[str, float]] = {}
        for one in found:
            figures.setdefault(one["name"], {})[one["figure"]] = one["value"]
        return figures


def _notes(groups: Mapping[str, Mapping[str, Any]], masters: int) -> list[str]:
    notes = []
    if partial := [f"{name} has {one['masters']:,}" for name, one in groups.items() if one["masters"] < masters]:
        some = ", ".join(partial[:_GROUPS_NAMED]) + (", ..." if len(partial) > _GROUPS_NAMED else "")
        notes.append(f"The groups do not cover the same masters, so they may not compare: of {masters:,}, {some}.")
    if unscored := sum(one["count"] - one["scored"] for one in groups.values()):
        notes.append(f"{counted(unscored, 'image has', 'images have')} no score, and no part in the ratios.")
    return notes


def _in_natural_order(name: str) -> tuple[str, list[float], str]:
    """Make a sort key under which names that differ only in their numbers stand together."""
    return _NUMBER.sub("", name), list(map(float, _NUMBER.findall(name))), name
