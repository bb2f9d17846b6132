"""Files with the same bytes."""

from typing import Any

from iqa_dask.storage.database import Table

_NAMED = 4  # files of a group


class Duplicates:
    """`table` has each `image` whose content several have, with the `first` of those and their `count`."""

    def __init__(self, present: Table) -> None:
        self._database = present.database
        self.table = self._database.keep(
            "duplicates",
            f"""WITH shared AS MATERIALIZED (
                SELECT sha256, count(*) AS count, min(row) AS first_row FROM {present}
                WHERE sha256 IS NOT NULL AND bytes > 0 GROUP BY sha256 HAVING count > 1
            )
            SELECT member.image, member.row, member.bytes, count, first.image AS first
            FROM shared JOIN {present} AS member USING (sha256) JOIN {present} AS first ON first.row = first_row""",
        )

    @property
    def wasted_bytes(self) -> int:
        return int(self._database.value(f"SELECT coalesce(sum(bytes), 0) FROM {self.table} WHERE image <> first"))

    @property
    def groups(self) -> int:
        return int(self._database.value(f"SELECT count(*) FROM {self.table} WHERE image = first"))

    def most_wasteful(self, most: int) -> list[dict[str, Any]]:
        return self._database.rows(
            f"""WITH chosen AS (
                SELECT first, count, bytes * (count - 1) AS wasted FROM {self.table} WHERE image = first
                ORDER BY wasted DESC, row LIMIT $most
            )
            SELECT min_by(image, row, $named) AS images, chosen.count, wasted
            FROM chosen JOIN {self.table} USING (first)
            GROUP BY first, chosen.count, wasted ORDER BY wasted DESC, first""",
            most=most,
            named=_NAMED,
        )
