"""Having the workers hash the files that need it, and telling the failures of files from an outage."""

import logging
import time
from collections.abc import Iterator, Sequence

import pyarrow as pa

from iqa_dask.audits.fixity.hash_store import HashStore
from iqa_dask.audits.fixity.streaming import Failure, Hashed, Outcome, Request, hash_files
from iqa_dask.database.connection import Table
from iqa_dask.engine.calls import Call
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError
from iqa_dask.job.faults import are_few
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, from_rows
from iqa_dask.text import counted, in_bytes

# Without an error, the file changed while it was read.
_UNREAD = pa.schema({"name": TEXT, "read_error": TEXT, "is_of_this_file": pa.bool_()})
_FILES_PER_BATCH = 256
_BYTES_PER_BATCH = 1 << 28
_GIVE_UP_AFTER = 64  # outages in a row
log = logging.getLogger(__name__)


class Hashing:
    """`unread` has each `name` that could not be hashed."""

    def __init__(self, archive: Location, store: HashStore, run: int) -> None:
        self._archive = archive
        self._store = store
        self._run = run
        self.archived = 0  # objects that only a read showed to be in cold storage
        self._outages = 0
        self._has_given_up = False
        self.unread = store.table.database.create_table("unread", _UNREAD)

    def run(self, pending: Table, runner: Runner) -> None:
        """Hash the files, which have the columns of a `Request`."""
        if not (count := len(pending)):
            return
        size = pending.database.fetch_value(f"SELECT sum(size) FROM {pending}")
        log.info(f"{counted(count, 'file')} to hash, {in_bytes(size)}.")
        try:
            batches = ([Call(batch, (self._archive, batch), images=len(batch))] for batch in self._batches(pending))
            runner.map("Hashing it", hash_files, batches, self._take, progress=runner.progress(count), is_timed=False)
        finally:
            self._store.flush()

    def find_outage(self, files: int) -> str:
        """Make the sentence for an outage, if the failures among this many files are one. `job.faults` has the rule."""
        (found,) = self.unread.database.fetch_rows(
            f"""SELECT count(*) AS count, min(name || ': ' || read_error) AS first, count(*) FILTER (
                NOT is_of_this_file
                AND name NOT IN (SELECT name FROM {self._store.table} WHERE sha256 IS NULL AND run = $run - 1)
            ) AS transient
            FROM {self.unread} WHERE read_error IS NOT NULL""",
            run=self._run,
        )
        if not found["count"] and not are_few(gone := len(self.unread), files):
            return f"{counted(gone, 'listed file')} went or changed before being read; run the same command again."
        if are_few(found["count"], files) and not found["transient"] and not self._has_given_up:
            return ""
        return f"{counted(found['count'], 'file')} could not be read. The first is {found['first']}"

    def _batches(self, pending: Table) -> Iterator[list[Request]]:
        batch: list[Request] = []
        size = 0
        for row in (row for piece in pending.slices(Request._fields) for row in piece.to_pylist()):
            if batch and (len(batch) == _FILES_PER_BATCH or size + row["size"] > _BYTES_PER_BATCH):
                yield batch
                batch, size = [], 0
            if self._outages >= _GIVE_UP_AFTER:
                self._has_given_up = True
                return
            batch.append(Request(**row))
            size += row["size"]
        yield batch

    def _take(self, batch: Sequence[Request], outcomes: Sequence[Outcome] | RowError) -> None:
        if isinstance(outcomes, RowError):  # no file's content can cause that, since none is decoded
            outcomes = [Failure(outcomes.reason, is_of_this_file=False)] * len(batch)
        now = time.time_ns() // 10**6
        unread: list[tuple[object, ...]] = []
        for (name, size, stamp, _), outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, Hashed):
                self._outages = 0
                self._store.add(name, size, stamp, self._run, now, *outcome)
            elif isinstance(outcome, Failure) and outcome.is_archived:
                self.archived += 1
            elif isinstance(outcome, Failure):
                self._outages += not outcome.is_of_this_file
                self._store.add(name, size, stamp, self._run, now, None, None, None)
                unread.append((name, outcome.reason, outcome.is_of_this_file))
            else:
                unread.append((name, None, True))
        if unread:
            self.unread.append(from_rows(unread, _UNREAD))
