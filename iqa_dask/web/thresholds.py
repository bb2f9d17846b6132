"""A score's histogram, and the pictures on both sides of a threshold."""

from dataclasses import dataclass

from iqa_dask.errors import UsageError
from iqa_dask.web.catalog import Catalog, Row, View

_BARS = 40
_SHOWN = 12  # on each side


@dataclass(frozen=True)
class Threshold:
    metric: str
    value: float
    low: float
    high: float
    bars: list[Row]
    where: str
    passing: int
    failing: int
    just_passing: list[Row]
    just_failing: list[Row]

    @classmethod
    def of(cls, catalog: Catalog, metric: str, value: float | None) -> "Threshold":
        """Cut at a value, or by default where rows become poor, or else at the median."""
        database, column, items = catalog.database, catalog.score_column(metric), catalog.items(View())[0]
        (extremes,) = database.fetch_rows(
            f"""SELECT min({column}) AS low, max({column}) AS high, approx_quantile({column}, 0.5) AS median
            FROM {items} WHERE isfinite({column})"""
        )
        if (low := extremes["low"]) is None:
            raise UsageError(f"No image has a score of {metric}.")
        high = extremes["high"] if extremes["high"] > low else low + 1
        about = catalog.metrics[metric]
        if value is None:
            is_judge = catalog.rule.get("judged_by") == f"{metric} score" and catalog.rule["poor_below"] is not None
            value = catalog.rule["poor_below"] if is_judge else extremes["median"]
        value = float(f"{value:.4g}")
        sign, nearest_first = (">=", ("ASC", "DESC")) if about["direction"] == "higher" else ("<=", ("DESC", "ASC"))
        passes = f"{column} {sign} $value"
        found = database.fetch_rows(
            f"""SELECT least(greatest(floor(({column} - $low) / $width), 0), {_BARS - 1})::INT AS bar,
                count(*) FILTER ({passes}) AS passing, count(*) FILTER (NOT {passes}) AS failing
            FROM {items} WHERE {column} IS NOT NULL GROUP BY bar""",
            low=low,
            width=(high - low) / _BARS,
            value=value,
        )
        counts = {row["bar"]: row for row in found}
        bars = [
            {"passing": 0, "failing": 0, "start": low + bar * (high - low) / _BARS} | counts.get(bar, {})
            for bar in range(_BARS)
        ]

        def nearest(condition: str, order: str) -> list[Row]:
            query = f"SELECT id FROM {items} WHERE {condition} ORDER BY {column} {order}, id LIMIT {_SHOWN}"
            return catalog.take([row["id"] for row in database.fetch_rows(query, value=value)])

        passing, failing = (sum(row[side] for row in found) for side in ("passing", "failing"))
        sides = nearest(passes, nearest_first[0]), nearest(f"NOT {passes}", nearest_first[1])
        return cls(metric, value, low, high, bars, f"{metric}{sign}{value:g}", passing, failing, *sides)
