"""A training corpus in tar shards on S3, beside the same images as loose files on a disk."""

import tempfile
from pathlib import Path

import iqa_dask
from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, report
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from tests.support import s3
from tests.support.pictures import encoded
from tests.support.proxy import Proxy
from tests.support.shards import write_tar

_SHARDS, _A_SHARD = 20, 1000


def from_s3():
    s3.confine_to_loopback()
    images = [encoded(photograph(256, 256, number), "JPEG", quality=90) for number in range(_A_SHARD)]
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as served, s3.Server(served) as server:
        loose, shards = Path(scratch, "loose"), Path(scratch, "shards")
        loose.mkdir()
        for shard in range(_SHARDS):
            keys = [f"{shard:05}{number:04}" for number in range(_A_SHARD)]
            samples = [
                {"__key__": key, "jpg": data, "json": {"key": key}} for key, data in zip(keys, images, strict=True)
            ]
            write_tar(shards / f"{shard:05}.tar", samples)
            for sample in samples:
                (loose / f"{sample['__key__']}.jpg").write_bytes(sample["jpg"])
        bucket = server.folder().upload(shards)
        with Proxy(server.port, delay=0.03) as proxy, open_cluster(ClusterOptions(workers=2)) as cluster:

            def job(source, **more):
                """With the cheapest metric that needs no reference, which leaves the reading most to show."""
                out = tempfile.mkdtemp(dir=scratch)
                return iqa_dask.score(source, metrics="free_energy", out=out, client=cluster.client, **more)

            job(loose / "00000000*.jpg")
            remote, local = in_turn(
                lambda: job(bucket / "*.tar", source_options=proxy.options), lambda: job(loose), rounds=1, warm=False
            )
    report("20,000 images in tars on S3: time over loose files'", remote / local, at_most=1.15, times=(remote, local))
    report("  requests", len(proxy.requests), at_most=199)
