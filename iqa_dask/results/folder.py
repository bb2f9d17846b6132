"""A results folder: its marker, plan, journal and published table."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from iqa_dask.errors import CorruptError, IqaError, UnfinishedError, UsageError, check_format, parsing
from iqa_dask.results.journal import Journal, compacted
from iqa_dask.results.plan import Plan
from iqa_dask.results.state import State
from iqa_dask.results.table import results_table
from iqa_dask.storage.base import OutageError
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import FORMAT_VERSIONS, claim, read_marker, write_marker
from iqa_dask.tables import attributes

TABLE, _PLAN = "scores.zarr", "plan.parquet"
_LOOSE_OBJECTS = 1  # in the journal, beyond what its size needs, before it is compacted
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ResultsFolder:
    location: Location

    @classmethod
    def find(cls, location: Location) -> "ResultsFolder":
        """Existing results, named by their folder or by the table in it."""
        folder = cls(location.parent if location.name == TABLE else location)
        marker = read_marker(folder.location)
        if marker and marker["kind"] != "results":
            raise UsageError(f"{location} is a pack store, not results; score it first.")
        if not marker and not (folder.location / TABLE / "zarr.json").stat():
            raise UsageError(f"{location} holds no iqa-dask results; give the --out of a score or audit run.")
        return folder

    @property
    def journal(self) -> Journal:
        return Journal(self.location / "journal")

    @property
    def marker(self) -> dict[str, Any]:
        return read_marker(self.location) or {"run": 0, "finished": True}

    def owns(self, file: Location) -> bool:
        path = file.below(self.location) or ""
        return path == _PLAN or path.startswith((f"{TABLE}/", "journal/", "runs/", "latest/"))

    @contextmanager
    def writing(self) -> Iterator[Lease]:
        claim(self.location, "results")
        with Lease(self.location) as lease:
            yield lease

    def begin(self, plan: Plan) -> None:
        write_marker(self.location, self.marker | {"run": plan.run, "finished": False})
        (self.location / _PLAN).write(plan.to_bytes())

    def publish(self, table: pa.Table) -> None:
        from iqa_dask.storage.zarr_table import write_zarr_table

        write_zarr_table(self.location / TABLE, table)
        write_marker(self.location, self.marker | {"finished": True})

    def compact(self, plan: Plan, records: pa.Table, objects: list[str]) -> None:
        if len(objects) > _LOOSE_OBJECTS + (len(records) >> 20):
            self.journal.replace(objects, compacted(records, plan.rows["key"], plan.run))

    def plan(self) -> Plan | None:
        """The last run's. None before the first run has listed its source."""
        if (data := (self.location / _PLAN).read_if_present()) is None:
            return None
        try:
            return Plan.from_bytes(data)
        except (CorruptError, KeyError):
            raise UsageError(f"{self.location / _PLAN} is damaged; run the job again to rebuild it.") from None

    def state(self) -> State | None:
        plan = self.plan()
        return None if plan is None else State(plan, self.journal.read()[0])

    def table(self) -> pa.Table:
        """The published table or, failing that, what the journal has so far."""
        if self.marker.get("finished") and (published := self._published()) is not None:
            return published
        if (state := self.state()) is None:
            raise UnfinishedError(f"{self.location} holds no whole table yet; run its job again.")
        table = results_table(state)
        if len(table) < len(state.plan.rows):
            log.warning(f"The job is not finished, so these are {len(table):,} of its {len(state.plan.rows):,} rows.")
        return table

    def _published(self) -> pa.Table | None:
        from iqa_dask.storage.zarr_table import read_zarr_table

        try:
            with parsing():
                table = read_zarr_table(self.location / TABLE)
        except OutageError:
            raise
        except (IqaError, CorruptError):
            return None
        check_format(str(self.location), attributes(table.schema).get("format_version"), FORMAT_VERSIONS["results"])
        return table
