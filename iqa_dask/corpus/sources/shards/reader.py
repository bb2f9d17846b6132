"""Reading members whose places are known. Those of one batch that lie together are read together."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.chunks import ChunkCache
from iqa_dask.corpus.corpus import File, Read, Reader
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.names import unescaped
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sources.shards import parquet, tar
from iqa_dask.corpus.sources.shards import zip as zips
from iqa_dask.corpus.sources.shards.members import Shard, is_member, locate_member, lost
from iqa_dask.errors import CorruptError, RowError
from iqa_dask.storage.location import Location
from iqa_dask.storage.ranges import LARGE_BLOCK
from iqa_dask.tables import numbers

_WIDEST_GAP = 1 << 20  # bytes that are cheaper to read than to ask around
_PIXELS_PER_BYTE = 5.0
_unpacking = threading.Lock()


@dataclass(frozen=True)
class ShardReader(Reader):
    """`loose` reads the files that are no members: references, and the images beside a folder's archives."""

    loose: FileReader

    def root(self, side: str) -> Location:
        return self.loose.root(side)

    def witness(self, file: File) -> Location:
        return (
            self.loose.images / unescaped(locate_member(file.path)[0].name)
            if is_member(file.path)
            else self.loose.witness(file)
        )

    def location(self, file: File) -> Location | None:
        return None if is_member(file.path) else self.loose.location(file)

    def identity(self, file: File) -> Hashable:
        return (file.path, file.at) if is_member(file.path) else self.loose.identity(file)

    def pixels(self, rows: pa.Table) -> Array:
        return numbers(rows["image_size"], 0) * _PIXELS_PER_BYTE

    def units(self, rows: pa.Table) -> Array:
        """Keep the rows in their order, which is that of their shards."""
        return np.arange(len(rows))

    def session(self, files: Sequence[File]) -> Read:
        runs = {(file.path, file.at): run for run in _runs(files) for file in run}
        cache, read_loose = ChunkCache(), self.loose.session(files)

        def read(file: File) -> bytes | Array:
            if not is_member(file.path):
                return read_loose(file)
            run = runs.get((file.path, file.at), [file])
            found = cache.get(run[0][:4], sum(one.size for one in run), partial(self._read_run, run))
            return found(file)

        return read

    def _read_run(self, run: Sequence[File]) -> Callable[[File], bytes]:
        (shard, detail), folder = locate_member(run[0].path), self.loose.images
        if shard_format(shard.name) == "parquet":
            try:
                return partial(
                    _among, parquet.cells(parquet.opened(shard.stream(folder, 0)), detail, [file.at for file in run])
                )
            except CorruptError:
                return partial(_among, {})
        if detail == tar.COMPRESSED:
            return partial(_among, _from_compressed(folder, shard, run))
        stream = shard.stream(folder, 0)
        start = stream.seek(run[0].at)
        return partial(_cut_out, stream.read(max(map(_end_of, run)) - start), start)


def _runs(files: Sequence[File]) -> Iterator[list[File]]:
    """Group members into runs that one read serves.

    A compressed tar, or a column of a row group, is one run however far apart its members lie.
    """
    by_source: dict[Hashable, list[File]] = defaultdict(list)
    for file in sorted({file for file in files if is_member(file.path)}, key=lambda file: file.at):
        shard, detail = locate_member(file.path)
        is_one_run = shard_format(shard.name) == "parquet" or detail == tar.COMPRESSED
        run = by_source[file.path if is_one_run else shard]
        if run and not is_one_run and (file.at > _end_of(run[-1]) + _WIDEST_GAP or file.at > run[0].at + LARGE_BLOCK):
            yield by_source.pop(shard)
            run = by_source[shard]
        run.append(file)
    yield from by_source.values()


def _end_of(file: File) -> int:
    detail = locate_member(file.path)[1]
    return file.at + (zips.extent(detail) if detail else file.size)


def _cut_out(data: bytes, start: int, file: File) -> bytes:
    stored, detail = data[file.at - start : _end_of(file) - start], locate_member(file.path)[1]
    if detail:
        return zips.unpacked(stored, file.size, detail)
    if len(stored) < file.size:
        raise lost("it ends inside this member")
    return stored


def _among(found: dict[int, bytes], file: File) -> bytes:
    if file.at not in found:
        raise lost("this member cannot be read")
    return found[file.at]


@lru_cache(maxsize=2)
def _left_open(folder: Location, shard: Shard) -> list[tar.Unpacked]:
    """Return the list that holds a shard's open stream, if it has one.

    Batches come in a shard's order, so each goes on from the last one's place and need not unpack all before it.
    """
    return []


def _from_compressed(folder: Location, shard: Shard, run: Sequence[File]) -> dict[int, bytes]:
    with _unpacking:
        kept = _left_open(folder, shard)
        stream = kept.pop() if kept else None
    if stream is None or stream.tell() > run[0].at:
        stream = tar.Unpacked(shard.stream(folder, LARGE_BLOCK))
    found: dict[int, bytes] = {}
    try:
        for file in run:
            found[file.at] = found.get(file.at) or stream.member(file.at, file.size)
    except RowError:
        return found
    kept[:] = [stream]
    return found
