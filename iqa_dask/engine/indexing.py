"""On the driver: having the workers index the shards that are new or changed."""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.shards.index import VERSION, Part, parts_of
from iqa_dask.corpus.shards.members import Shard, format_of
from iqa_dask.corpus.shards.source import Shards
from iqa_dask.errors import CorruptError, UnfinishedError
from iqa_dask.storage.base import DeniedError, MissingError, OutageError
from iqa_dask.storage.location import Location
from iqa_dask.storage.spool import Spool
from iqa_dask.tables import from_parquet, to_parquet
from iqa_dask.text import counted

if TYPE_CHECKING:
    from iqa_dask.engine.assignment import Assignment, Receipt
    from iqa_dask.engine.cluster import Cluster, Flow

_STORED = re.compile(r"(\w+-\w+)-(\d+)-of-(\d+)\.parquet")
log = logging.getLogger(__name__)


class Indexing:
    """`kept` is where indexes are stored: one object for each part, named by its shard and that shard's state."""

    def __init__(self, shards: Shards, max_bytes: int, kept: Location | None, is_writer: bool) -> None:
        self._shards, self._wanted = shards, replace(shards.wanted, max_bytes=max_bytes)
        self._kept = kept if is_writer else None
        self._indexes: dict[Shard, dict[int, Spool]] = defaultdict(dict)
        self._counts: dict[Shard, int] = {}  # of parts
        self._failures: list[str] = []
        if kept:
            self._load(kept)

    @property
    def pending(self) -> list[Shard]:
        return [shard for shard in self._shards.shards if len(self._indexes[shard]) != self._counts.get(shard)]

    def run(
        self,
        cluster: "Cluster",
        assignment: "Assignment | None",
        take: Callable[["Receipt"], None],
        counter: Callable[[int], Callable[[int], None]],
    ) -> None:
        """With an assignment, images that must be read are scored too, and `take` gets their receipts.

        Progress is in shards.
        """
        self._cluster, self._take, pending = cluster, take, self.pending
        log.info(f"Opening {counted(len(pending), 'shard')} of {len(self._shards.shards):,}.")
        self._advance = counter(len(pending))
        cluster.drive(self._of_shard(shard, assignment) for shard in pending)
        if self._failures:
            raise UnfinishedError(f"{counted(len(self._failures), 'shard')} could not be read. {self._failures[0]}")

    def corpus(self) -> Corpus:
        indexes = [index for shard in self._shards.shards for _, index in sorted(self._indexes[shard].items())]
        corpus = self._shards.corpus(indexes)
        for index in indexes:
            index.drop()
        return corpus

    def _of_shard(self, shard: Shard, assignment: "Assignment | None") -> "Flow":
        try:
            parts = [Part(shard)]
            if format_of(shard.name) == "parquet":
                parts = yield self._cluster.submit(parts_of, self._shards.folder, shard)
        except (MissingError, DeniedError, OutageError) as error:
            self._failures.append(str(error))
            return None
        self._counts[shard] = len(parts)
        return [self._of_part(part, assignment) for part in parts if part.number not in self._indexes[shard]]

    def _of_part(self, part: Part, assignment: "Assignment | None") -> "Flow":
        from distributed import KilledWorker

        from iqa_dask.engine.shard_task import index_part

        arguments = self._shards.folder, part, self._wanted, self._shards.selection, assignment
        try:
            index, receipts = yield self._cluster.submit(index_part, *arguments)
        except (MissingError, DeniedError, OutageError) as error:
            self._failures.append(str(error))
            return None
        except KilledWorker:
            if assignment is None:
                self._failures.append(f"Opening {part.shard.name} ended its worker; give the workers more memory.")
                return None
            return [self._of_part(part, None)]  # and the job's own batches will find the image that is to blame
        for receipt in receipts:
            self._take(receipt)
        if self._kept:
            (self._kept / f"{self._name_of(part.shard)}-{part.number}-of-{part.of}.parquet").write(to_parquet(index))
        self._indexes[part.shard][part.number] = Spool.of(self._shards.database, [index])
        if len(self._indexes[part.shard]) == part.of:
            self._advance(1)
        return None

    def _load(self, kept: Location) -> None:
        """Those of a shard's earlier states are removed."""
        by_name = {self._name_of(shard): shard for shard in self._shards.shards}
        stored = [found for found in map(_STORED.fullmatch, kept.names()) if found]
        current = [found for found in stored if found[1] in by_name]
        for found, data in zip(current, kept.read_all(found[0] for found in current), strict=True):
            try:
                self._indexes[by_name[found[1]]][int(found[2])] = Spool.of(self._shards.database, [from_parquet(data)])
            except CorruptError:
                continue
            self._counts[by_name[found[1]]] = int(found[3])
        if self._kept:
            listed = {name.partition("-")[0] for name in by_name}
            kept.delete_all(
                found[0] for found in stored if found[1] not in by_name and found[1].partition("-")[0] in listed
            )

    def _name_of(self, shard: Shard) -> str:
        state = VERSION, str(self._shards.folder), shard, self._shards.wanted
        return "-".join(hashlib.sha256(ascii(part).encode()).hexdigest()[:20] for part in (shard.name, state))
