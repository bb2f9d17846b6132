"""Every row of some results in the database, with what its audit found, for pages to search."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.audits.audited_table import audit_of, is_current, with_groups
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.database.connection import Database, SlicedTable, Table
from iqa_dask.database.spool import Spool
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.table import score_attributes
from iqa_dask.results.where.filter import Filter
from iqa_dask.tables import TEXT, attributes, joined, vector_size

Row = dict[str, Any]

PAGE_SIZE = 60

_FILTERS_CACHED = 4
_ROWS_PER_PIECE = 16384
_MOST_WORDS = 10
_IS_NAMED = "image IN (SELECT unnest($names::VARCHAR[]))"


@dataclass(frozen=True)
class View:
    """Which rows a page shows. The address has each of these under its name."""

    q: str = ""
    folder: str = ""
    finding: str = ""
    decision: str = ""
    cause: str = ""
    kind: str = ""
    metric: str = ""
    low: float | None = None
    high: float | None = None
    where: str = ""
    sort: str = "name"
    page: int = 1


class Catalog:
    """An item's `id` is its row in the table. Those after the last row are other files and folders with a finding.

    Hold `lock` while using the audit's tables, since a decision replaces them.
    """

    def __init__(self, database: Database, folder: ResultsFolder) -> None:
        self.database = database
        self.folder = folder
        self.lock = threading.RLock()
        self.audit = audit_of(database, folder)
        self.run = folder.marker["run"]
        table = folder.table(database)
        self.about = attributes(table.schema)
        self.metrics = score_attributes(table.schema)
        if "sharpness" in table.schema.names and "key" in (sharpness := attributes(table.schema.field("sharpness"))):
            self.metrics["sharpness"] = sharpness  # a by-product of `photo`, and so not among the job's metrics
        self.rule = attributes(table.schema.field("poor"))
        judge = self.rule.get("judged_by", "").removesuffix(" score")
        self.judge: str = judge if judge in self.metrics else next(iter(self.metrics), "")
        self.is_stale = self.audit is not None and not is_current(self.audit, folder)
        self._table = _without_vectors(with_groups(table, self.audit) if self.audit else table)
        self.size = len(self._table)
        self._items = self._list_items()
        self._filtered: OrderedDict[str, Table] = OrderedDict()
        self.choices = {"cause": self._distinct("unnest(string_split(causes, ', '))"), "kind": self._distinct("kind")}

    def __len__(self) -> int:
        return len(self._items)

    def score_column(self, metric: str) -> str:
        """Name a metric's column among the items, which is null where there is no score."""
        if metric not in self.metrics:
            raise unknown("metric", metric, self.metrics)
        return f"score_{list(self.metrics).index(metric)}"

    def items(self, view: View) -> tuple[str, dict[str, Any]]:
        """Write SQL for the items of a view, and return it with its parameters."""
        conditions, values = ["true"], dict[str, Any]()

        def require(condition: str, **parameters: Any) -> None:
            conditions.append(condition)
            values.update(parameters)

        for number, word in enumerate(view.q.split()[:_MOST_WORDS]):
            require(f"contains(folded, lower(nfc_normalize($word_{number})))", **{f"word_{number}": word})
        if view.folder:
            require("starts_with(image, $folder)", folder=view.folder)
        if view.cause:
            require("contains(', ' || causes || ',', ', ' || $cause || ',')", cause=view.cause)
        if view.kind:
            require("kind = $kind", kind=view.kind)
        if view.finding and self.audit:
            found = f"SELECT image FROM {self.audit.findings} WHERE finding = $finding"
            require(f"image IN ({found})", finding=view.finding)
        elif view.finding:
            require("(status = $finding OR (poor AND $finding = 'poor'))", finding=view.finding)
        if view.decision and self.audit:
            decided = f"SELECT image FROM {self.audit.decisions} WHERE $decision IN (decision, 'none')"
            require(f"image {'NOT' if view.decision == 'none' else ''} IN ({decided})", decision=view.decision)
        if view.low is not None:
            require(f"{self.score_column(view.metric or self.judge)} >= $low", low=view.low)
        if view.high is not None:
            require(f"{self.score_column(view.metric or self.judge)} < $high", high=view.high)
        if view.where.strip():
            require(f"rowid IN (FROM {self._meeting(view.where)})")
        return f"(SELECT rowid AS id, * FROM {self._items} WHERE {' AND '.join(conditions)})", values

    def page(self, view: View) -> tuple[list[Row], int]:
        """Return one page of a view, and how many items it has in all."""
        items, values = self.items(view)
        total = int(self.database.fetch_value(f"SELECT count(*) FROM {items}", **values))
        start = min(max(view.page - 1, 0), max(total - 1, 0) // PAGE_SIZE) * PAGE_SIZE
        query = f"SELECT id FROM {items} ORDER BY {self._order(view)} LIMIT {PAGE_SIZE} OFFSET {start}"
        return self.take([row["id"] for row in self.database.fetch_rows(query, **values)]), total

    def take(self, ids: Sequence[int]) -> list[Row]:
        """Read some items, each with its `scores`, its `findings` and its `decision`."""
        rows: list[Row] = self._items.take(ids).to_pylist()
        found: dict[str, list[Row]] = {row["image"]: [] for row in rows}
        decisions = {}
        if self.audit and rows:
            for one in self.database.fetch_rows(f"FROM {self.audit.findings} WHERE {_IS_NAMED}", names=list(found)):
                found[one["image"]].append(one)
            decided = self.database.fetch_rows(f"FROM {self.audit.decisions} WHERE {_IS_NAMED}", names=list(found))
            decisions = {one["image"]: one["decision"] for one in decided}
        order = [finding.name for finding in FINDINGS]
        for id_, row in zip(ids, rows, strict=True):
            row["id"] = id_
            row["scores"] = {name: row[self.score_column(name)] for name in self.metrics}
            findings = (one for one in found[row["image"]] if not one["finding"].startswith("newly_"))
            row["findings"] = sorted(findings, key=lambda one: order.index(one["finding"]))
            row["decision"] = decisions.get(row["image"], "")
        return rows

    def named(self, names: Sequence[str]) -> list[Row]:
        """Read the items of these names, as far as there are any, in that order."""
        query = f"SELECT image, min(rowid) AS id FROM {self._items} WHERE {_IS_NAMED} GROUP BY image"
        ids = {row["image"]: row["id"] for row in self.database.fetch_rows(query, names=list(names))}
        return self.take([ids[name] for name in names if name in ids])

    def published(self, id_: int) -> Row:
        """Read all the columns of a row. An item that is no row has none."""
        return dict(self._table.slice(id_, id_ + 1).to_pylist()[0]) if 0 <= id_ < self.size else {}

    def counts(self) -> dict[str, int]:
        """Count each finding that occurs, the gravest first."""
        of_rows = f"(SELECT status AS finding FROM {self._items} UNION ALL SELECT 'poor' FROM {self._items} WHERE poor)"
        query = f"SELECT finding, count(*) AS count FROM {self.audit.findings if self.audit else of_rows} GROUP BY 1"
        counts = {row["finding"]: row["count"] for row in self.database.fetch_rows(query)}
        return {finding.name: counts[finding.name] for finding in FINDINGS if finding.name in counts}

    def subfolders(self, folder: str, most: int) -> list[Row]:
        return self.database.fetch_rows(
            f"""SELECT parts[depth] AS name, sum(count)::BIGINT AS count
            FROM (SELECT string_split(parent, '/') AS parts, * FROM {self._folders} WHERE starts_with(parent, $folder)),
                (SELECT len(string_split($folder, '/')) AS depth)
            WHERE len(parts) > depth GROUP BY name ORDER BY name LIMIT {most}""",
            folder=folder,
        )

    def _order(self, view: View) -> str:
        if view.sort in ("worst", "best"):
            metric = view.metric or self.judge
            column = self.score_column(metric)
            is_rising = (self.metrics[metric]["direction"] == "higher") == (view.sort == "worst")
            return f"{column} {'ASC' if is_rising else 'DESC'} NULLS LAST, id"
        orders = {"name": "name_rank", "largest": "bytes DESC NULLS LAST, id", "smallest": "pixels NULLS LAST, id"}
        if view.sort not in orders:
            raise UsageError(f"There is no order '{view.sort}'.")
        return orders[view.sort]

    def _list_items(self) -> Table:
        database = self.database
        causes = [
            name for name in self._table.schema.names if name.removesuffix("_causes") in self.metrics.keys() - {name}
        ]

        def listed(rows: pa.Table) -> pa.Table:
            nothing = pa.nulls(len(rows), TEXT)
            columns = {name: rows[name] for name in ("image", "status", "poor", "bytes", "width", "height")}
            columns["kind"] = rows["photo_kind"] if "photo_kind" in rows.column_names else nothing
            columns["causes"] = joined(nothing, *(rows[name].cast(TEXT) for name in causes), between=", ")
            return pa.table(columns | {self.score_column(name): rows[name] for name in self.metrics})

        schema = listed(self._table.schema.empty_table()).schema
        rows = database.from_slices("rows", schema, map(listed, self._table.slices()))
        if self.audit:
            database.execute(
                f"""INSERT INTO {rows} BY NAME SELECT DISTINCT image, '' AS status, '' AS causes
                FROM {self.audit.findings} ANTI JOIN {rows} USING (image) ORDER BY image"""
            )
        scores = "".join(f", nullif({column}, 'NaN') AS {column}" for column in map(self.score_column, self.metrics))
        # Numbers sort faster than names do, so the names are sorted once.
        ranks = database.create_table_as("ranks", f"SELECT rowid AS id FROM {rows} ORDER BY image, id")
        items = database.create_table_as(
            "items",
            f"""SELECT image, lower(nfc_normalize(image)) AS folded, ranks.rowid AS name_rank, status, kind, causes,
                poor, bytes, width, height, nullif(width::BIGINT * height, 0) AS pixels {scores}
            FROM {rows} AS own JOIN {ranks} AS ranks ON ranks.id = own.rowid ORDER BY own.rowid""",
        )
        self._folders = database.create_table_as(
            "folders", f"SELECT regexp_replace(image, '[^/]*$', '') AS parent, count(*) AS count FROM {rows} GROUP BY 1"
        )
        rows.drop()
        ranks.drop()
        return items

    def _distinct(self, value: str) -> list[str]:
        query = f"FROM (SELECT DISTINCT {value} AS value FROM (SELECT DISTINCT kind, causes FROM {self._items}))"
        return [row["value"] for row in self.database.fetch_rows(f"{query} WHERE value <> '' ORDER BY 1 LIMIT 50")]

    def _meeting(self, where: str) -> Table:
        """Select the ids of the rows that meet an expression. The last few are kept, for turning pages."""
        if where not in self._filtered:
            conditions = Filter(where, self._table.schema, self._read, self.database)
            ids, start = [np.zeros(0, np.int64)], 0
            for rows in self._read(sorted(conditions.titles) or ["status"]):
                ids.append(start + np.flatnonzero(conditions.first_unmet(rows, start) < 0))
                start += len(rows)
            self._filtered[where] = self.database.from_arrow("meeting", pa.table({"id": np.concatenate(ids)}))
            if len(self._filtered) > _FILTERS_CACHED:
                self._filtered.popitem(last=False)[1].drop()
        return self._filtered[where]

    def _read(self, titles: Sequence[str]) -> Iterable[pa.Table]:
        return (rows.select(titles) for rows in self._table.slices())


def _without_vectors(table: SlicedTable) -> Spool:
    """Spool a table in small pieces, so that one row is quick to read."""
    titles = [field.name for field in table.schema if not vector_size(field)]
    spool = Spool(table.database, table.schema.empty_table().select(titles).schema)
    for rows in table.slices():
        for start in range(0, len(rows), _ROWS_PER_PIECE):
            spool.append(rows.slice(start, _ROWS_PER_PIECE).select(titles))
    return spool
