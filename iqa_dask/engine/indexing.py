"""On the driver: having the workers index the shards that are new or changed."""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sources.shards.index import VERSION, Part, is_index_of
from iqa_dask.corpus.sources.shards.members import Shard
from iqa_dask.corpus.sources.shards.source import Shards
from iqa_dask.database.spool import Spool
from iqa_dask.engine.assignment import Assignment, BatchResult
from iqa_dask.engine.calls import Call
from iqa_dask.engine.flow import Flow
from iqa_dask.engine.runner import Runner, Task
from iqa_dask.engine.shard_task import find_parts, index_part
from iqa_dask.errors import CorruptError, RowError, UnfinishedError
from iqa_dask.storage.location import Location
from iqa_dask.tables import from_parquet, to_parquet
from iqa_dask.text import counted

if TYPE_CHECKING:
    from iqa_dask.engine.cluster import Cluster

# The hashes of a shard's name and of its state, then the part's number and how many there are.
_STORED_NAME = re.compile(r"(\w+-\w+)-(\d+)-of-(\d+)\.parquet")
log = logging.getLogger(__name__)


class PartToIndex(NamedTuple):
    part: Part
    assignment: Assignment | None  # with one, images that must be read anyway are scored too


class Indexing(Task[PartToIndex]):
    """`cache` is where indexes are stored: one object for each part, named by its shard and that shard's state."""

    activity = "Opening it"
    times_its_items = False

    def __init__(self, shards: Shards, max_bytes: int, cache: Location | None, is_writer: bool) -> None:
        self._shards = shards
        self._wanted = replace(shards.wanted, max_bytes=max_bytes)
        self._writable_cache = cache if is_writer else None
        self._indexes: dict[Shard, dict[int, Spool]] = defaultdict(dict)  # by the part's number
        self._part_counts: dict[Shard, int] = {}
        self._known: set[Shard] = set()  # indexed as they are now, but for other fields
        self._outdated: list[str] = []
        self._failures: dict[Shard, str] = {}
        self._take_scores: Callable[[BatchResult], None] = lambda result: None
        if cache:
            self._load(cache)

    @property
    def pending(self) -> list[Shard]:
        return [shard for shard in self._shards.shards if len(self._indexes[shard]) != self._part_counts.get(shard)]

    def run(
        self,
        runner: Runner,
        assignment: Assignment | None = None,
        take_scores: Callable[[BatchResult], None] = lambda result: None,
    ) -> None:
        """Index the pending shards. With an assignment, `take_scores` gets the batches that are scored on the way."""
        pending = self.pending
        log.info(f"Opening {counted(len(pending), 'shard')} of {len(self._shards.shards):,}.")
        self._take_scores = take_scores
        parts = [part for part in self._find_parts(runner, pending) if part.number not in self._indexes[part.shard]]
        # A known shard may have all its scores. The job finds those that it lacks, and reads them by the index.
        batches = (PartToIndex(part, None if part.shard in self._known else assignment) for part in parts)
        runner.run(self, batches, runner.progress(len(pending)))
        # A shard that was not opened has rows that we know nothing of, so the job cannot be called finished.
        if self._failures:
            first = next(iter(self._failures.values()))
            raise UnfinishedError(f"{counted(len(self._failures), 'shard')} could not be read. {first}")

    def corpus(self) -> Corpus:
        """Build the corpus from the indexes of all the shards."""
        indexes = [index for shard in self._shards.shards for _, index in sorted(self._indexes[shard].items())]
        if self._writable_cache and self._outdated:
            self._writable_cache.delete_all(self._outdated)
        corpus = self._shards.corpus(indexes)
        for index in indexes:
            index.drop()
        return corpus

    def attempt(self, cluster: "Cluster", batch: PartToIndex) -> Flow[int]:
        part, assignment = batch
        shards = self._shards
        index, results = yield cluster.submit(
            index_part, shards.folder, part, self._wanted, shards.selection, assignment
        )
        for result in results:
            self._take_scores(result)
        if self._writable_cache:
            name = f"{self._stored_name(part.shard)}-{part.number}-of-{part.of}.parquet"
            (self._writable_cache / name).write(to_parquet(index))
        self._indexes[part.shard][part.number] = Spool.of(shards.database, [index])
        is_shard_done = len(self._indexes[part.shard]) == part.of
        return int(is_shard_done)

    def split(self, batch: PartToIndex) -> list[PartToIndex]:
        # It is tried again without scoring, and the job's own batches will find the image that is to blame.
        return [PartToIndex(batch.part, None)]

    def fail(self, item: PartToIndex, error: RowError) -> int:
        self._note_failure(item.part.shard, error)
        return 0

    def _note_failure(self, shard: Shard, error: RowError) -> None:
        self._failures.setdefault(shard, f"{shard.name}: {error.reason}")

    def _find_parts(self, runner: Runner, shards: list[Shard]) -> list[Part]:
        """Cut the shards into parts. Only a Parquet file has several, which its footer tells."""
        parts = {shard: [Part(shard)] for shard in shards}

        def take(shard: Shard, outcome: list[Part] | RowError) -> None:
            if isinstance(outcome, RowError):
                self._note_failure(shard, outcome)
                del parts[shard]
            else:
                parts[shard] = outcome

        calls = [[Call(one, (self._shards.folder, one))] for one in shards if shard_format(one.name) == "parquet"]
        runner.map(self.activity, find_parts, calls, take, is_timed=False)
        self._part_counts |= {shard: len(found) for shard, found in parts.items()}
        return [part for found in parts.values() for part in found]

    def _load(self, cache: Location) -> None:
        """Load the stored indexes that are current, and see from the others which shards are unchanged."""
        by_name = {self._stored_name(shard): shard for shard in self._shards.shards}
        stored = [found for found in map(_STORED_NAME.fullmatch, cache.names()) if found]
        current = [found for found in stored if found[1] in by_name]
        for found, data in zip(current, cache.read_all(found[0] for found in current), strict=True):
            shard = by_name[found[1]]
            try:
                self._indexes[shard][int(found[2])] = Spool.of(self._shards.database, [from_parquet(data)])
            except CorruptError:  # it is made again
                continue
            self._part_counts[shard] = int(found[3])
        # Shards that this run does not name keep theirs, since a wider run may want them.
        listed = {name.partition("-")[0]: shard for name, shard in by_name.items()}
        self._outdated = [found[0] for found in stored if found[1] not in by_name and found[1].split("-")[0] in listed]
        for name, data in zip(self._outdated, cache.read_all(self._outdated), strict=True):
            shard = listed[name.partition("-")[0]]
            with suppress(CorruptError):
                self._known.update([shard] if is_index_of(shard, from_parquet(data)) else [])

    def _stored_name(self, shard: Shard) -> str:
        state = VERSION, str(self._shards.folder), shard, self._shards.wanted
        return "-".join(hashlib.sha256(ascii(part).encode()).hexdigest()[:20] for part in (shard.name, state))
