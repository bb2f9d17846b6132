"""Each codec's BD-rate against an anchor, master by master and then averaged."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.database.connection import SlicedTable
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.grouping import NONE, Grouping
from iqa_dask.results.table import score_attributes
from iqa_dask.stats.bd_rate import Curve, UnusableError, bd_rate, interval_of_mean
from iqa_dask.tables import numbers
from iqa_dask.text import counted

_MOST_CODECS = 100
_MOST_NAMED = 1000


@dataclass
class _Tally:
    """Of one codec by one metric."""

    percents: list[float] = field(default_factory=list)
    reasons: Counter[str] = field(default_factory=Counter)
    named: dict[str, str] = field(default_factory=dict)  # the first masters that are left out, with why

    def leave_out(self, master: str, why: str) -> None:
        self.reasons[why] += 1
        if len(self.named) < _MOST_NAMED:
            self.named[master] = why

    @property
    def mean(self) -> float:
        return float(np.mean(self.percents)) if self.percents else math.nan

    @property
    def details(self) -> dict[str, Any]:
        interval = interval_of_mean(np.array(self.percents))
        return {
            "masters": len(self.percents),
            "interval": interval,
            "left_out": dict(self.reasons),
            "named": self.named,
        }


def compare_codecs(table: SlicedTable, codecs: Grouping, anchor: str) -> dict[str, Any]:
    """Return `bd_rate` and `bd_rate_details`, each by codec and then by metric, and `bd_rate_notes`."""
    metrics = score_attributes(table.schema)
    signs = [1 if about["direction"] == "higher" else -1 for about in metrics.values()]

    def points_of(rows: pa.Table) -> pa.Table:
        qualities = {f"quality_{at}": signs[at] * numbers(rows[name]) for at, name in enumerate(metrics)}
        return pa.table({"reference": rows["reference"], "codec": codecs.of(rows), "bytes": rows["bytes"], **qualities})

    database = table.database
    points = database.from_slices(
        "points", points_of(table.schema.empty_table()).schema, map(points_of, table.slices())
    )
    points = database.create_table_as("points", f"FROM {points} WHERE reference <> '' ORDER BY reference")
    found = database.fetch_rows(f"SELECT DISTINCT codec FROM {points} ORDER BY 1 LIMIT {_MOST_CODECS + 1}")
    others = _others([row["codec"] for row in found], anchor, codecs.names[0])

    tallies = {codec: {metric: _Tally() for metric in metrics} for codec in others}
    rows = (row for piece in points.slices() for row in piece.to_pylist())
    for master, copies in groupby(rows, lambda row: row["reference"]):
        by_codec = defaultdict(list)
        for copy in copies:
            by_codec[copy["codec"]].append(copy)
        for at, metric in enumerate(metrics):
            for codec in others:
                try:
                    curves = [_curve(by_codec[name], f"quality_{at}", name) for name in (anchor, codec)]
                    tallies[codec][metric].percents.append(bd_rate(*curves))
                except UnusableError as error:
                    tallies[codec][metric].leave_out(master, str(error))
    return {
        "bd_rate_anchor": anchor,
        "bd_rate": {codec: {name: one.mean for name, one in own.items()} for codec, own in tallies.items()},
        "bd_rate_details": {codec: {name: one.details for name, one in own.items()} for codec, own in tallies.items()},
        "bd_rate_notes": list(_notes(tallies)),
    }


def _others(codecs: Sequence[str], anchor: str, column: str) -> list[str]:
    if not codecs:
        raise UsageError("--bd-rate compares the copies of each master, and these results have no references.")
    if len(codecs) > _MOST_CODECS:
        raise UsageError(f"{column} has over {_MOST_CODECS} values, so it names no codecs; choose another column.")
    if anchor not in codecs:
        raise unknown(f"anchor in {column}:", anchor, codecs)
    if not (others := [codec for codec in codecs if codec not in (anchor, NONE)]):
        raise UsageError(f"Every copy has {column}={anchor}, so there is nothing to compare with it.")
    return others


def _curve(copies: Sequence[Mapping[str, Any]], quality: str, codec: str) -> Curve:
    # A copy that has no score would leave a gap, and the interpolation would hide it.
    if any(math.isnan(copy[quality]) for copy in copies):
        raise UnusableError(f"{codec} has a copy without a score")
    try:
        return Curve.through((copy["bytes"], copy[quality]) for copy in copies)
    except UnusableError as error:
        raise UnusableError(f"{codec}: {error}") from None


def _notes(tallies: Mapping[str, Mapping[str, _Tally]]) -> Iterator[str]:
    for codec, own in tallies.items():
        for metric, tally in own.items():
            for why, count in tally.reasons.items():
                names = [master for master, reason in tally.named.items() if reason == why][:3]
                listed = ", ".join([*names, "..."] if count > len(names) else names)
                yield f"{codec} by {metric} leaves out {counted(count, 'master')} ({why}): {listed}"
