"""The limits of --fail-on."""

import operator
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from iqa_dask.errors import UsageError, unknown
from iqa_dask.storage.database import Table
from iqa_dask.text import counted

STATUSES = (
    "ok",
    "partial",
    "damaged",
    "unsupported",
    "missing",
    "unpaired",
    "mismatched",
    "too_large",
    "crashed",
    "unavailable",
)
_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_FORM = re.compile(r"\s*([\w-]+)\s*(>=|<=|>|<)\s*(-?(?:\d+\.?\d*|\.\d+))\s*(%?)\s*")


@dataclass(frozen=True)
class Limit:
    """On a count, it is passed when the count compares so; on a metric, when any image's score does."""

    name: str
    comparison: str
    value: float
    percent: bool

    def __str__(self) -> str:
        return f"{self.name}{self.comparison}{self.value:g}{'%' if self.percent else ''}"

    def breach_by_count(self, count: int, total: int) -> str | None:
        compare, total = _COMPARISONS[self.comparison], max(total, 1)
        passed = compare(count * 100, self.value * total) if self.percent else compare(count, self.value)
        return f"{self}: {count:,} of {total:,} ({count / total:.1%})" if passed else None

    def breach_by_score(self, table: Table, column: str) -> str | None:
        query = f"SELECT count(*) FROM {table} WHERE NOT isnan({column}) AND {column} {self.comparison} $value"
        beyond = table.database.value(query, value=self.value)
        return f"{self}: {counted(beyond, 'image')}" if beyond else None


def parse_limits(
    texts: str | Sequence[str], metrics: Collection[str], counts: Collection[str], flag: str = "--fail-on"
) -> list[Limit]:
    limits, examples = [], "'damaged>0' or 'fsimc<0.9'" if counts else "'ssimulacra2>=80'"
    for text in (part for group in ([texts] if isinstance(texts, str) else texts) for part in group.split(",")):
        if not (found := _FORM.fullmatch(text)):
            raise UsageError(f"{flag} '{text}' is not a limit; write it in quotes, like {examples}.")
        name = found[1].lower().replace("-", "_")
        if name not in metrics and name not in counts:
            raise unknown(f"{flag} {'count or ' if counts else ''}metric of this run", name, [*counts, *metrics])
        if name in metrics and found[4]:
            raise UsageError(f"{flag} '{text}' limits a score, which takes no percent sign; remove it.")
        limits.append(Limit(name, found[2], float(found[3]), bool(found[4])))
    return limits
