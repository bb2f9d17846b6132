"""Groups of copies and bursts, and what differs between their members."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError
from iqa_dask.text import figure, in_bytes
from iqa_dask.web.catalog import Catalog, Row
from iqa_dask.web.originals import Holdings

GROUPS_PER_PAGE = 20
MEMBERS_PER_PAGE = 9  # one for each digit key

_PREVIEWED = 5
_MOST_FIELDS = 40


class Kind(NamedTuple):
    title: str
    noun: str
    number: str  # the columns of the audit's table, as SQL
    is_head: str
    is_surplus: str


KINDS = {
    "copies": Kind("Copies", "group", '"group"', "keep", "copy_of <> ''"),
    "bursts": Kind("Bursts", "burst", "burst", "best", "outdone_by <> ''"),
}


class Groups:
    """Those of one kind. They are numbered from 1, and no decision changes that."""

    def __init__(self, catalog: Catalog, name: str) -> None:
        self._catalog = catalog
        self.name, self.kind = name, KINDS[name]
        audit = catalog.audit
        self._table: Table | None = None
        if audit:
            self._table = audit.duplicates if name == "copies" else audit.bursts

    def __len__(self) -> int:
        query = f"SELECT max({self.kind.number}) FROM {self._table}"
        return 0 if self._table is None else self._catalog.database.fetch_value(query) or 0

    def number_of(self, image: str) -> int | None:
        query = f"SELECT {self.kind.number} FROM {self._table} WHERE image = $image"
        return None if self._table is None else self._catalog.database.fetch_value(query, image=image)

    def page(self, page: int) -> list[dict[str, Any]]:
        """Describe some groups, each by its first members."""
        first = (page - 1) * GROUPS_PER_PAGE + 1
        members = self._members(first, first + GROUPS_PER_PAGE - 1, 0, _PREVIEWED)
        numbers = dict.fromkeys(member["number"] for member in members)
        return [
            {"number": one, "members": [member for member in members if member["number"] == one]} for one in numbers
        ]

    def members(self, number: int, page: int) -> list[Row]:
        if not (members := self._members(number, number, (page - 1) * MEMBERS_PER_PAGE, MEMBERS_PER_PAGE)):
            raise UsageError(f"There is no such {self.kind.noun}.")
        return members

    def _members(self, first: int, last: int, skipped: int, count: int) -> list[Row]:
        """Read members in an order that no decision changes, so that none moves under the owner's hand."""
        if self._table is None:
            return []
        kind = self.kind
        found = self._catalog.database.fetch_rows(
            f"""SELECT {kind.number} AS number, image, why, {kind.is_head} AS is_head, {kind.is_surplus} AS is_surplus,
                count(*) OVER of_group AS size, count(*) FILTER ({kind.is_surplus}) OVER of_group AS surplus,
                {"copy_of" if self.name == "copies" else "''"} AS copy_of
            FROM {self._table} WHERE number BETWEEN $first AND $last WINDOW of_group AS (PARTITION BY number)
            QUALIFY row_number() OVER (PARTITION BY number ORDER BY row) - $skipped BETWEEN 1 AND $count
            ORDER BY number, row""",
            first=first,
            last=last,
            skipped=skipped,
            count=count,
        )
        items = {item["image"]: item for item in self._catalog.named([member["image"] for member in found])}
        return [items[member["image"]] | member for member in found if member["image"] in items]


def differences(members: Sequence[Row], holdings: Sequence[Holdings]) -> tuple[dict[str, list[str]], list[str]]:
    """Return each aspect in which files differ, with its value for each, and the aspects in which they agree."""
    aspects = {
        "Pixels": [f"{one['width']} × {one['height']}" if one["width"] else "" for one in members],
        "File size": [f"{in_bytes(one['bytes'])} ({one['bytes']:,})" if one["bytes"] else "" for one in members],
        "Format": [one.format.upper() for one in holdings],
    }
    for metric in members[0]["scores"]:
        title = "Detail (sharpness)" if metric == "sharpness" else f"Score ({metric})"
        aspects[title] = [figure(one["scores"][metric]) for one in members]
    aspects["Companions"] = [", ".join(one.companions) for one in holdings]
    aspects["Other parts"] = [", ".join(one.parts) for one in holdings]
    aspects["Not read"] = [one.problem for one in holdings]
    names = sorted({name for one in holdings for name in one.fields})
    fields = {name: [one.fields.get(name, "") for one in holdings] for name in names}
    differing = [name for name in names if len(set(fields[name])) > 1]
    found = {
        title: values
        for title, values in aspects.items()
        if len(set(values)) > 1 or (title == "Not read" and values[0])
    }
    alike = [title.lower() for title in aspects if title not in found and title != "Not read"]
    found |= {name: fields[name] for name in differing[:_MOST_FIELDS]}
    if rest := differing[_MOST_FIELDS:]:
        found["Further fields"] = [f"{sum(name in one.fields for name in rest)} of {len(rest)}" for one in holdings]
    return found, alike if differing else [*alike, "metadata"]
