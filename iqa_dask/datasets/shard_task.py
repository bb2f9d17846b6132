"""On a worker: writing some shards of a data set, and the first look at a source that settles their layout."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa

from iqa_dask.corpus.corpus import Reader
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sources.shards import parquet
from iqa_dask.corpus.sources.shards.members import is_member, locate_member
from iqa_dask.datasets.contents import Rows
from iqa_dask.datasets.folder import list_beside
from iqa_dask.datasets.formats import Layout, Numbered, extension_of_content, schema_of, write_shard
from iqa_dask.datasets.samples import Sample, read_samples
from iqa_dask.storage.location import Location


def is_parquet(path: str) -> bool:
    return is_member(path) and shard_format(locate_member(path)[0].name) == "parquet"


def find_schema(reader: Reader, places: pa.Table) -> pa.Schema:
    """Find the columns that these samples of one source need."""
    if is_parquet(path := places["image_path"][0].as_py()):
        return parquet.opened(locate_member(path)[0].stream(reader.root("image"), 0)).schema_arrow
    return schema_of(filter(None, read_samples(reader, places)))


def find_extension(reader: Reader, places: pa.Table) -> str:
    """Find the extension for images that have no names, by the first one's content."""
    first = next(filter(None, read_samples(reader, places)), None)
    return extension_of_content(first.image) if first else "jpg"


def write_shards(reader: Reader, layout: Layout, shards: Sequence[tuple[Location, Rows]]) -> None:
    """Write shards that follow each other, in one pass over their sources. Each appears whole or not at all."""
    samples = read_samples(reader, pa.concat_tables(rows.places for _, rows in shards))
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "shard"
        for target, rows in shards:
            left_out: list[int] = []
            with draft.open("wb", buffering=1 << 20) as out:
                write_shard(out, layout, rows, _whole(islice(samples, len(rows.places)), left_out))
            if left_out:
                names = "".join(f"{name}\n" for name in rows.places["image"].take(left_out).to_pylist())
                list_beside(target).write(names.encode())
            target.upload(draft)


def _whole(samples: Iterator[Sample | None], left_out: list[int]) -> Iterator[Numbered]:
    for position, sample in enumerate(samples):
        if sample is None:
            left_out.append(position)
        else:
            yield position, sample
