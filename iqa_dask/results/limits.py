"""The limits of --fail-on and --target."""

import operator
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.rows import ScoredRows
from iqa_dask.text import column_of, counted

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = re.compile(r"\s*([\w:+-]+)\s*(>=|<=|>|<)\s*(-?(?:\d+\.?\d*|\.\d+))\s*(%?)\s*")


@dataclass(frozen=True)
class Limit:
    """On a count, it is passed when the count compares so; on a metric, when any image's score does."""

    name: str
    comparison: str
    value: float
    is_percent: bool

    def __str__(self) -> str:
        return f"{self.name}{self.comparison}{self.value:g}{'%' if self.is_percent else ''}"

    def breach_by_count(self, count: int, total: int) -> str | None:
        """Describe how a count passes this limit, or return None if it does not."""
        compare = _COMPARISONS[self.comparison]
        total = max(total, 1)
        is_passed = compare(count * 100, self.value * total) if self.is_percent else compare(count, self.value)
        return f"{self}: {count:,} of {total:,} ({count / total:.1%})" if is_passed else None

    def breach_by_score(self, rows: ScoredRows) -> str | None:
        """Say how many scores pass this limit, or return None if none does."""
        scores = rows.select(score=rows.scores[self.name])
        # DuckDB ranks NaN above every number.
        query = f"SELECT count(*) FROM {scores} WHERE NOT isnan(score) AND score {self.comparison} $value"
        count = rows.database.fetch_value(query, value=self.value)
        return f"{self}: {counted(count, 'image')}" if count else None


def parse_limits(
    texts: str | Sequence[str], metrics: Collection[str], counts: Collection[str], flag: str = "--fail-on"
) -> list[Limit]:
    """Parse limits on any of these scores and counts. One text may hold several, separated by commas."""
    examples = "'damaged>0' or 'fsimc<0.9'" if counts else "'ssimulacra2>=80'"
    groups = [texts] if isinstance(texts, str) else texts
    limits = []
    for text in (part for group in groups for part in group.split(",")):
        if not (found := _FORM.fullmatch(text)):
            raise UsageError(f"{flag} '{text}' is not a limit; write it in quotes, like {examples}.")
        name = column_of(found[1]).lower().replace("-", "_")
        if name not in metrics and name not in counts:
            raise unknown(f"{flag} {'count or ' if counts else ''}metric of this run", name, [*counts, *metrics])
        if name in metrics and name in counts:
            raise UsageError(f"{flag} '{text}' could mean the count or the metric; give the metric another name=.")
        if name in metrics and found[4]:
            raise UsageError(f"{flag} '{text}' limits a score, which takes no percent sign; remove it.")
        limits.append(Limit(name, found[2], float(found[3]), bool(found[4])))
    return limits


def recount_breaches(breaches: Sequence[str], counts: dict[str, int]) -> list[str]:
    """Judge a run's breaches again by new counts. Those of scores stay as they are."""
    standing = []
    for breach in breaches:
        found = _FORM.fullmatch(breach.partition(":")[0])
        if not found or found[1] not in counts:
            standing.append(breach)
            continue
        limit = Limit(found[1], found[2], float(found[3]), bool(found[4]))
        if renewed := limit.breach_by_count(counts[limit.name], counts["total"]):
            standing.append(renewed)
    return standing
