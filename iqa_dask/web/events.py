"""A file's history, from the findings of every run that is kept. They are read when it is first asked for."""

import csv
import io
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import pyarrow as pa

from iqa_dask.audits.history import FINDINGS_CSV, History
from iqa_dask.database.connection import Table
from iqa_dask.storage.base import MissingError
from iqa_dask.tables import TEXT, from_rows
from iqa_dask.web.catalog import Catalog, Row

_EVENTS = pa.schema(dict.fromkeys(["run", "started", "finding", "image", "detail"], TEXT))
_ROWS_PER_APPEND = 50_000
_MOST_NAMES = 20


class Events:
    """A finding that stands over several runs is held once, for the run that first made it."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._lock = threading.Lock()
        self._table: Table | None = None

    def of(self, name: str) -> list[Row]:
        """List what befell a file, the newest first, also under its earlier names."""
        with self._lock:
            if self._table is None:
                self._table = self._load()
        # The CSV has an apostrophe before a name that a spreadsheet would run.
        query = f"FROM {self._table} WHERE image IN ($name, chr(39) || $name) AND run < $until ORDER BY run DESC"
        events: list[Row] = []
        until = "~"
        for _ in range(_MOST_NAMES):
            found = self._catalog.database.fetch_rows(query, name=name, until=until)
            move = next((event for event in found if event["finding"] == "moved"), None)
            events += [event for event in found if move is None or event["run"] >= move["run"]]
            if move is None:
                break
            name, until = move["detail"].removeprefix("from "), move["run"]
        return events

    def _load(self) -> Table:
        database, audit = self._catalog.database, self._catalog.audit
        events, last = database.create_table("events", _EVENTS), database.create_table("run", _EVENTS)
        for point in audit.summary["trend"] if audit else ():
            rows, of_run = self._findings_of(point), database.create_table("run", _EVENTS)
            while piece := list(islice(rows, _ROWS_PER_APPEND)):
                of_run.append(from_rows(piece, _EVENTS))
            database.execute(
                f"""INSERT INTO {events} FROM {of_run}
                ANTI JOIN (FROM {last} WHERE finding NOT IN ('changed', 'retagged', 'worse')) USING (finding, image)
                WHERE NOT starts_with(finding, 'newly_')"""
            )
            last.drop()
            last = of_run
        last.drop()
        return events

    def _findings_of(self, point: Row) -> Iterator[tuple[str, ...]]:
        file = History(self._catalog.folder.location).folder(point["run"]) / FINDINGS_CSV
        with suppress(MissingError, csv.Error, KeyError), file.opened(self._catalog.database.folder) as stream:
            for row in csv.DictReader(io.TextIOWrapper(stream, "utf-8", "replace", newline="")):
                yield point["run"], point["started"], row["finding"], row["image"], row["detail"]
