"""Checking a copy once more, just before it is offered for deletion.

Whatever the audit saw, the copy must be unchanged now, and so must its keeper, which on a disk is also read and hashed.
"""

import hashlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from iqa_dask.corpus.places import Place
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.base import BadFileError, DeniedError, MissingError

_KEEPERS_CACHED = 1000


class CopyChecker:
    def __init__(self, place: Place, storage_options: Pairs | None) -> None:
        self._place = place
        self._storage_options = storage_options
        self._is_keeper_intact = lru_cache(maxsize=_KEEPERS_CACHED)(self._is_unchanged)

    def find_doubt(self, row: Mapping[str, Any]) -> str:
        """Say why a file must not be listed after all. That is nothing for one that is not listed as a copy."""
        if row["keeper"] is None:
            return ""
        if not row["is_keeper_sound"]:
            return "the keeper is damaged, corrupted or unreadable"
        if not self._is_unchanged(row["image"], row["bytes"], row["stamp"]):
            return "the copy has changed or gone since the audit"
        if not self._is_keeper_intact(row["keeper"], row["keeper_bytes"], row["keeper_stamp"], row["keeper_sha256"]):
            return "the keeper has changed or gone since the audit, or cannot be read"
        if self._is_one_file(row["image"], row["keeper"]):
            return "the keeper has become a link to the copy"
        return ""

    def _is_unchanged(self, name: str, size: int, stamp: int, sha256: bytes | None = None) -> bool:
        file = self._place.file(name, self._storage_options)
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
