"""A shard, and what its formats tell of the things in it."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from iqa_dask.corpus.corpus import File
from iqa_dask.corpus.names import unescaped
from iqa_dask.errors import RowError
from iqa_dask.storage.base import stamp_of
from iqa_dask.storage.location import Location
from iqa_dask.storage.ranges import RangeStream

_MEMBER_PREFIX = "\0"  # starts its path, as it can no file's


class Shard(NamedTuple):
    name: str
    size: int
    stamp: int

    def stream(self, folder: Location, block: int) -> RangeStream:
        return RangeStream(folder / unescaped(self.name), self.size, self.stamp, block)


@dataclass(frozen=True)
class Wanted:
    """What to take from each shard."""

    endings: Mapping[str, str] = field(default_factory=dict)  # of the members that are `image` and `reference`
    columns: Mapping[str, str] = field(default_factory=dict)  # the same for Parquet, where the user has named them
    is_paired: bool = False
    carried: tuple[str, ...] = ()
    carries_plain_columns: bool = False
    all_files: bool = False
    max_bytes: int = 0


@dataclass
class Remarks:
    """What a shard has beside its rows."""

    skipped: Counter[str] = field(default_factory=Counter)
    offered: set[str] = field(
        default_factory=set
    )  # some of the names that --carry could take, and all that it asks for
    doubtful: list[str] = field(default_factory=list)  # images that were left without fields that may be theirs


class Member(NamedTuple):
    """`at` and `detail` are what its format needs to read it again. What is lost has an `error`."""

    name: str
    size: int = 0
    at: int = 0
    detail: str = ""
    read: Callable[[], bytes] | None = None  # only until the next member is asked for
    error: RowError | None = None

    def file(self, shard: Shard, side: str) -> File:
        stamp = stamp_of(f"{shard.size} {shard.stamp} {self.at} {self.detail}")
        return File(_MEMBER_PREFIX + json.dumps([*shard, self.detail]), self.size, stamp, self.at, side)


class Sample(NamedTuple):
    """One row of a corpus. `contents` has the bytes of those of its sides that were read on the way."""

    key: str
    image: Member
    reference: Member | None
    fields: Mapping[str, Any]
    contents: Mapping[str, bytes]


OnTheWay = Callable[[Sample], None] | None
"""Is given each sample whose bytes are at hand, before the shard has ended."""


def is_member(path: str) -> bool:
    return path.startswith(_MEMBER_PREFIX)


def locate_member(path: str) -> tuple[Shard, str]:
    """Parse a member's path into its shard and its detail."""
    name, size, stamp, detail = json.loads(path[1:])
    return Shard(name, size, stamp), detail


def lost(what: str) -> RowError:
    return RowError("damaged", f"The shard is damaged ({what}); restore it from a backup.")
