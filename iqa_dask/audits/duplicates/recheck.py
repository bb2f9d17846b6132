"""Checking a copy once more, just before it is offered for deletion.

Whatever the audit saw, the copy must be unchanged now, and so must its keeper, which on a disk is also read and hashed.
Nor may the copy have gained a companion, or have become part of a bag.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import lru_cache
from typing import Any

from iqa_dask.audits.protection import PROTECTED, UNSEEN, Globs, Surroundings
from iqa_dask.corpus.places import Place
from iqa_dask.corpus.shard_formats import shard_of
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.base import BadFileError, DeniedError, MissingError
from iqa_dask.storage.location import Location

_KEEPERS_CACHED = 1000


class CopyChecker:
    """`changed_shards` is None unless the audit is of shards."""

    def __init__(
        self,
        place: Place,
        storage_options: Pairs | None,
        has_inventories: bool,
        protect: Sequence[str],
        changed_shards: Collection[str] | None,
    ) -> None:
        self._has_inventories = has_inventories
        self._surroundings = Surroundings()
        self._protected = Globs(protect)
        self._place = place
        self._storage_options = storage_options
        self._changed_shards = changed_shards
        self._is_keeper_intact = lru_cache(maxsize=_KEEPERS_CACHED)(self._is_unchanged)

    def find_doubts(self, rows: Sequence[Mapping[str, Any]], pool: Executor) -> Iterator[str]:
        """Say why each file must not be listed after all. That is nothing for one that has no keeper."""
        copies = (row["image"] for row in rows if row["is_waste"] and not self.shard_of(row["image"]))
        reasons = self._surroundings.reasons_to_stay({one: self._file(one) for one in copies})
        return pool.map(lambda row: self._find_doubt(row, reasons.get(row["image"], "")), rows)

    def why_fixed(self, name: str) -> str:
        """Say why a file must not be moved, whatever its findings, or nothing."""
        if self.shard_of(name):
            return "it is a member of a shard, which only `filter` rewrites"
        file = self._file(name)
        return PROTECTED if self._protected.cover(name, file) else self._surroundings.enclosure_of(file)

    def shard_of(self, name: str) -> str:
        return "" if self._changed_shards is None else shard_of(name)

    def _find_doubt(self, row: Mapping[str, Any], must_stay: str) -> str:
        if row["keeper"] is None:
            return ""
        if row["is_waste"] and (doubt := self._doubt_of_waste(row, must_stay)):
            return doubt
        if row["is_keeper_chosen"]:
            return "the keeper is among these files too"
        if not row["is_keeper_sound"]:
            return "the keeper is damaged, corrupted or unreadable"
        if not self._is_unchanged(row["image"], row["bytes"], row["stamp"]):
            return "the copy has changed or gone since the audit"
        if not self._is_keeper_intact(row["keeper"], row["keeper_bytes"], row["keeper_stamp"], row["keeper_sha256"]):
            return "the keeper has changed or gone since the audit, or cannot be read"
        if self._is_one_file(row["image"], row["keeper"]):
            return "the keeper has become a link to the copy"
        return ""

    def _doubt_of_waste(self, row: Mapping[str, Any], must_stay: str) -> str:
        if must_stay:
            return UNSEEN if must_stay == UNSEEN else "the copy has a companion, or is in a bag or a library"
        if not self._has_inventories and row["sha256"] != row["keeper_sha256"]:
            return "an earlier release compared only the pixels; audit the archive again"
        return ""

    def _file(self, name: str) -> Location:
        return self._place.file(name, self._storage_options)

    def _is_unchanged(self, name: str, size: int, stamp: int, sha256: bytes | None = None) -> bool:
        if shard := self.shard_of(name):
            return shard not in (self._changed_shards or ())
        file = self._file(name)
        try:
            entry = file.stat()
            if entry is None or (entry.size, entry.stamp) != (size, stamp):
                return False
            # In a bucket, the ETag vouches for the content.
            return sha256 is None or not file.is_local or hashlib.sha256(file.read()).digest() == sha256
        except (MissingError, DeniedError, BadFileError):
            return False

    def _is_one_file(self, name: str, other: str) -> bool:
        return self._place.file(name).below(self._place.file(other)) == ""
