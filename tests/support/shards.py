"""Shards as the packages that people use write them."""

import io
import os
import tarfile

from iqa_dask.corpus.sources.shards.index import Part, samples_in
from iqa_dask.corpus.sources.shards.members import Remarks, Shard, Wanted
from iqa_dask.storage.location import Location

os.environ.setdefault("HF_DATASETS_DISABLE_PROGRESS_BARS", "1")


def write_tar(file, samples):
    """By webdataset. Each sample has a `__key__`, and a value for each ending."""
    import webdataset

    file.parent.mkdir(parents=True, exist_ok=True)
    with webdataset.TarWriter(str(file)) as writer:
        for sample in samples:
            writer.write(sample)
    return file


def write_parquet(file, images, rows_a_group=2, **plain):
    """By datasets. `images` has the files' bytes, by column."""
    import datasets

    columns = {name: [{"bytes": data, "path": None} for data in values] for name, values in images.items()}
    table = datasets.Dataset.from_dict(columns | plain)
    for name in images:
        table = table.cast_column(name, datasets.Image())
    file.parent.mkdir(parents=True, exist_ok=True)
    table.to_parquet(file, batch_size=rows_a_group)
    return file


def write_members(file, members):
    """A tar of these names and bytes, in this order."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(file, "w") as archive:
        for name, data in members:
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file


def indexed(file, **wanted):
    """The samples that a worker finds in it."""
    shard = Shard(file.name, file.stat().st_size, file.stat().st_mtime_ns)
    return samples_in(Location.of(file.parent), Part(shard), Wanted(**wanted), Remarks(), None)
