"""A results folder: its marker, plan, journal and published table."""

import hashlib
import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from iqa_dask.database.connection import SLICE_ROWS, Database, SlicedTable, open_database, read_all
from iqa_dask.database.spool import Spool
from iqa_dask.errors import CorruptError, UnfinishedError, UsageError, check_format, parsing
from iqa_dask.metrics.base import Metric, TrainedMetric
from iqa_dask.models.file import shipped_with
from iqa_dask.results.journal import Journal
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.table import ResultsTable, from_version_1
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import FORMAT_VERSIONS, claim, read_marker, write_marker
from iqa_dask.tables import attributes

TABLE, PLAN, ADDRESSES = "scores.zarr", "plan.parquet", "addresses.parquet"
_BACKBONE, _SEAL, _OUTAGE = "backbone", "table_seal", "outage"
_OTHER_KINDS = {"pack": "a pack store", "quarantine": "a quarantine", "dataset": "a data set"}
_TRAINED_ON = "trained_on"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ResultsFolder:
    location: Location

    @classmethod
    def find(cls, location: Location) -> "ResultsFolder":
        """Find existing results, named by their folder or by the table in it."""
        folder = cls(location.parent if location.name == TABLE else location)
        marker = read_marker(folder.location)
        if marker and marker["kind"] != "results":
            raise UsageError(f"{location} is {_OTHER_KINDS[marker['kind']]}, not results; score it first.")
        if not marker and not (folder.location / TABLE / "zarr.json").stat():
            raise UsageError(f"{location} holds no iqa-dask results; give the --out of a score or audit run.")
        return folder

    @property
    def journal(self) -> Journal:
        return Journal(self.location / "journal")

    @property
    def shards(self) -> Location:
        """Return the folder of the shards' indexes."""
        return self.location / "shards"

    @property
    def thumbnails(self) -> Location:
        """Return the folder of the pictures that the last report showed."""
        return self.location / "thumbnails"

    @property
    def marker(self) -> dict[str, Any]:
        return read_marker(self.location) or {"run": 0, "finished": True}

    @property
    def has_plan(self) -> bool:
        return (self.location / PLAN).stat() is not None

    @property
    def has_used_backbone(self) -> bool:
        return _BACKBONE in self.marker

    @property
    def may_have_met_an_outage(self) -> bool:
        """Tell whether the last run's failed reads may have been the storage's fault. Version 1 did not say."""
        return bool(self.marker.get(_OUTAGE, True))

    def owns(self, file: Location) -> bool:
        """Tell whether a file is part of these results, so that an export must not replace it."""
        path = file.below(self.location) or ""
        folders = f"{TABLE}/", "journal/", "shards/", "hashes/", "runs/", "latest/", "decisions/", "receipts/"
        return path in (PLAN, ADDRESSES) or path.startswith(folders)

    @contextmanager
    def writing(self) -> Iterator[Lease]:
        claim(self.location, "results")
        with Lease(self.location) as lease:
            yield lease

    def keep_training_images(self, metrics: Iterable[Metric]) -> None:
        """Store what users' own models were trained on, since `evaluate` does not have their files."""
        for model in (metric.model for metric in metrics if isinstance(metric, TrainedMetric) and metric.model):
            if model.seen:
                (self.location / _TRAINED_ON / model.digest).write(model.seen)

    def training_images(self, model_hash: str) -> bytes:
        """Return `Model.seen` of a model that made some of these scores."""
        if not model_hash.isalnum():
            return b""
        if (stored := (self.location / _TRAINED_ON / model_hash).read_if_present()) is not None:
            return stored
        return model.seen if (model := shipped_with(model_hash)) else b""

    def reserve_run(self, uses_backbone: bool) -> int:
        """Reserve a number that no other run has, before any record bears it."""
        marker = self.marker | {"format_version": FORMAT_VERSIONS["results"]}
        marker["run"] += 1
        if uses_backbone:
            marker[_BACKBONE] = True
        write_marker(self.location, marker)
        return int(marker["run"])

    def begin(self, plan: Plan) -> None:
        """Store a run's plan, and mark the results as unfinished until it is published."""
        write_marker(self.location, self.marker | {"finished": False})
        draft = plan.write(plan.rows.database.new_file())
        (self.location / PLAN).upload(draft)
        draft.unlink()

    def publish(self, table: SlicedTable, met_an_outage: bool) -> None:
        """Write the table, and mark the results as finished.

        A small table that is already there, whole, is left alone: loading zarr would be much of such a run.
        """
        content = _digest(table) if len(table) <= SLICE_ROWS else None
        seal = self._seal(content) if content else None
        if seal is None or seal != self.marker.get(_SEAL):
            from iqa_dask.results.zarr_table import write_zarr_table

            write_zarr_table(self.location / TABLE, table)
            seal = self._seal(content) if content else None
        write_marker(self.location, self.marker | {"finished": True, _OUTAGE: met_an_outage, _SEAL: seal})

    def _seal(self, content: bytes) -> str:
        """Hash the rows to be published with the bytes that are, since rot changes no size or date."""
        group, seal = self.location / TABLE, hashlib.sha256(content)
        names = sorted(entry.path for entry in group.walk() if not entry.problem and not entry.path.endswith("/"))
        for stored in group.read_all(names):
            seal.update(hashlib.sha256(stored).digest())
        seal.update(json.dumps(names).encode())
        return seal.hexdigest()

    def plan(self, database: Database) -> Plan | None:
        """Read the last run's plan. Return None before the first run has listed its source."""
        try:
            with (self.location / PLAN).opened(database.folder) as stream:
                return Plan.read(database, stream)
        except MissingError:
            return None
        except (CorruptError, KeyError):
            raise UsageError(f"{self.location / PLAN} is damaged; run the job again to rebuild it.") from None

    def rows(self, database: Database) -> ScoredRows | None:
        """Read the last run's rows from its plan and the journal."""
        plan = self.plan(database)
        return None if plan is None else ScoredRows(plan, Ledger(database, self.journal).records)

    def table(self, database: Database) -> SlicedTable:
        """Return the published table or, failing that, what the journal has so far."""
        if self.marker.get("finished") and (published := self.published(database)) is not None:
            return published
        if (rows := self.rows(database)) is None:
            raise UnfinishedError(f"{self.location} holds no whole table yet; run its job again.")
        done = ResultsTable(rows)
        if len(done) < len(rows):
            log.warning(f"The job is not finished, so these are {len(done):,} of its {len(rows):,} rows.")
        return done

    def published(self, database: Database) -> Spool | None:
        """Read the published table, or return None if it is not whole.

        It is copied to the scratch folder first, so that a table which proves incomplete is never half used.
        """
        from iqa_dask.results.zarr_table import read_zarr_table

        def slices() -> Iterator[Any]:
            with parsing():
                for rows in read_zarr_table(self.location / TABLE):
                    yield from_version_1(rows) if attributes(rows.schema).get("format_version") == 1 else rows

        try:
            table = Spool.of(database, slices())
        except (UsageError, CorruptError):
            return None
        check_format(str(self.location), attributes(table.schema).get("format_version"), FORMAT_VERSIONS["results"])
        return table


def read_results(location: Location) -> pa.Table:
    """Read the whole table of the results at this place into memory."""
    folder = ResultsFolder.find(location)
    with open_database() as database:
        return read_all(folder.table(database))


def _digest(table: SlicedTable) -> bytes:
    """Hash a table's columns, attributes and values."""
    digest = hashlib.sha256(table.schema.serialize())
    for rows in table.slices():
        for batch in rows.to_batches():
            digest.update(batch.serialize())
    return digest.digest()
