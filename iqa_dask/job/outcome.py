"""What a finished job comes to: the limits that it passed, or why it does not count as finished."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from iqa_dask.job.faults import StorageFaults
from iqa_dask.results.limits import Limit
from iqa_dask.results.rows import ScoredRows
from iqa_dask.text import counted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExitStatus:
    """All that the exit code depends on."""

    breaches: list[str]
    problem: str  # why the job does not count as finished, if it does not

    @property
    def breached_names(self) -> list[str]:
        """Name the count or the metric of each limit that was passed."""
        return [re.split("[<>]", breach)[0] for breach in self.breaches]

    @classmethod
    def of(
        cls, rows: ScoredRows, faults: StorageFaults, limits: Sequence[Limit], counts: Mapping[str, int]
    ) -> "ExitStatus":
        breaches = []
        unjudged = []
        for limit in limits:
            if limit.name in rows.scores:
                breach = limit.breach_by_score(rows)
            else:
                breach = limit.breach_by_count(counts[limit.name], counts["total"])
            if breach:
                breaches.append(breach)
            # A limit that no image could pass must not read as one that every image kept.
            unscored = _count_unscored(rows, limit)
            if unscored and unscored == counts["total"]:
                unjudged.append(limit)
            elif unscored:
                left_out = counted(unscored, "image that has", "images that have")
                log.warning(f"The limit {limit} leaves out {left_out} no score.")
        return cls(breaches, _find_problem(rows, faults, unjudged))


def _count_unscored(rows: ScoredRows, limit: Limit) -> int:
    """Count the rows that lack the score by which a limit judges."""
    if limit.name in rows.scores:
        return rows.count(f"coalesce(isnan({rows.scores[limit.name]}), true)")
    return rows.count("grade IS NULL AND other_kind IS NULL") if limit.name == "poor" else 0


def _find_problem(rows: ScoredRows, faults: StorageFaults, unjudged: Sequence[Limit]) -> str:
    if faults.outage:
        return f"The job is not finished, since {faults.outage}"
    if len(rows) and not rows.count("has_value"):
        (first,) = rows.take([0], "image", "reason").to_pylist()
        return f"No image has a score. {first['image']}: {first['reason']}"
    if unjudged:
        return f"The limit {unjudged[0]} cannot be judged, since no image has that score; see the reasons."
    return ""
