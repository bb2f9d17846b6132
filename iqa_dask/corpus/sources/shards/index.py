"""The index of a shard, or of a part of one: a row for each sample, which results keep so that it is made only once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from iqa_dask.corpus.corpus import FILES, SAMPLE_KEY, SIDES
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sources.shards import parquet, tar
from iqa_dask.corpus.sources.shards import zip as zips
from iqa_dask.corpus.sources.shards.fields import as_column
from iqa_dask.corpus.sources.shards.members import Member, OnTheWay, Remarks, Sample, Shard, Wanted, locate_member, lost
from iqa_dask.corpus.sources.shards.samples import key_and_ending, samples
from iqa_dask.errors import CorruptError
from iqa_dask.storage.location import Location
from iqa_dask.storage.ranges import LARGE_BLOCK, SMALL_BLOCK
from iqa_dask.tables import TEXT, from_rows, with_attributes

VERSION = 2  # raise it whenever an index would change, so that stored ones are made again
CARRIED = "carried:"


class Part(NamedTuple):
    """What one task reads. Only a Parquet file has several, each of some row groups."""

    shard: Shard
    number: int = 0
    of: int = 1
    groups: range = range(0)


def parts_of(folder: Location, shard: Shard) -> list[Part]:
    if shard_format(shard.name) != "parquet":
        return [Part(shard)]
    try:
        file = parquet.opened(shard.stream(folder, SMALL_BLOCK))
    except CorruptError:
        return [Part(shard)]
    found = parquet.parts(file) or [range(0)]
    return [Part(shard, number, len(found), groups) for number, groups in enumerate(found)]


def is_streamed(folder: Location, shard: Shard) -> bool:
    """Tell whether finding its members means reading them.

    A zip has a directory, and on a disk a plain tar can be skipped through.
    """
    is_plain_tar = shard.name.lower().endswith(".tar")
    return shard_format(shard.name) != "zip" and not (is_plain_tar and folder.is_local)


def samples_in(folder: Location, part: Part, wanted: Wanted, remarks: Remarks, on_the_way: OnTheWay) -> list[Sample]:
    shard, format = part.shard, shard_format(part.shard.name)
    if format == "tar":
        stream = shard.stream(folder, LARGE_BLOCK if is_streamed(folder, shard) else SMALL_BLOCK)
        return samples(tar.members(stream), wanted, remarks, on_the_way)
    if format == "zip":
        members = sorted(
            zips.members(shard.stream(folder, SMALL_BLOCK)), key=lambda member: key_and_ending(member.name)[0]
        )
        return samples(members, wanted, remarks, on_the_way)
    try:
        file = parquet.opened(shard.stream(folder, 0))
    except CorruptError:
        return [Sample("", Member("(all rows)", error=lost("it is cut off or corrupt")), None, {}, {})]
    remarks.offered.update(file.schema_arrow.names)
    found = []
    for sample in parquet.samples(file, part.groups, wanted, shard.name, shard.size):
        if on_the_way:
            on_the_way(sample)
        found.append(sample._replace(contents={}))
    return found


def files_of(shard: Shard, members: Sequence[Member | None], side: str) -> pa.Table:
    """Describe members as a table with the columns of `FILES`."""

    def row(member: Member | None) -> tuple[Any, ...]:
        if member is None:
            return (None,) * len(FILES)
        problem = (member.error.status, member.error.reason) if member.error else (None, None)
        return f"{shard.name}::{escaped(member.name)}", *member.file(shard, side)[:4], *problem, False

    return from_rows(map(row, members), FILES)


def index_of(shard: Shard, found: Sequence[Sample], remarks: Remarks) -> pa.Table:
    columns: dict[str, Any] = {}
    for side in SIDES:
        files = files_of(shard, [getattr(sample, side) for sample in found], side)
        columns |= {f"{side}:{name}": files[name] for name in FILES.names}
    columns[f"{CARRIED}shard"] = pa.array([shard.name] * len(found), TEXT)
    columns[CARRIED + SAMPLE_KEY] = pa.array([escaped(sample.key) for sample in found], TEXT)
    for title in dict.fromkeys(title for sample in found for title in sample.fields):
        own_title = f"manifest_{title}" if title == "shard" else title
        columns[CARRIED + own_title] = as_column([sample.fields.get(title) for sample in found])
    about: dict[str, Any] = {"shard": shard.name, "skipped": remarks.skipped, "offered": sorted(remarks.offered)}
    about |= {"doubtful": len(remarks.doubtful), "first_doubtful": remarks.doubtful[:1]}
    return with_attributes(pa.table(columns), about)


def is_index_of(shard: Shard, index: pa.Table) -> bool:
    """Tell whether an index, of any version and with any fields, was made of the shard as it is now."""
    return len(index) > 0 and locate_member(index["image:path"][0].as_py())[0] == shard


def side_of(index: pa.Table, side: str) -> pa.Table:
    return pa.table([index[f"{side}:{name}"] for name in FILES.names], schema=FILES)
