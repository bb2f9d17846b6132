"""`filter` beside a plain copy, and the driver's memory in `pack` and in listing one huge folder."""

import json
import subprocess
import sys
import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import iqa_dask
from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, report
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from tests.support import s3
from tests.support.pictures import encoded
from tests.support.shards import write_members

_SHARDS, _A_SHARD = 20, 1000


@iqa_dask.metric(version=1)
def corner(image):
    return image[0, 0, 0]


def from_s3_to_s3():
    s3.confine_to_loopback()
    images = [encoded(photograph(512, 384, number), "JPEG", quality=90) for number in range(100)]
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as served, s3.Server(served) as server:
        for shard in range(_SHARDS):
            samples = ({f"{key:04}.jpg": images[key % 100], f"{key:04}.txt": b"a caption"} for key in range(_A_SHARD))
            write_members(Path(scratch, f"raw/{shard:02}.tar"), (member for one in samples for member in one.items()))
        bucket, results = server.folder().upload(Path(scratch, "raw"), "raw/"), Path(scratch, "results")

        def copy():
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(lambda name: bucket.write(f"{uuid.uuid4()}", bucket.read(name)), bucket.names("raw")))

        with open_cluster(ClusterOptions(workers=2)) as cluster:
            iqa_dask.score(bucket / "raw/*.tar", metrics=[corner], out=results, client=cluster.client)
            ours, plain = in_turn(
                lambda: iqa_dask.filter(results, out=bucket / f"{uuid.uuid4()}", client=cluster.client),
                copy,
                rounds=2,
                warm=False,
            )
    title = f"filter, 20,000 images of {sum(map(len, images)) // 100_000} kB, S3 to S3: over a plain copy"
    report(title, ours / plain, at_most=1.5, times=(ours, plain))


def _peak(scratch, *arguments):
    places = ["--out", tempfile.mkdtemp(dir=scratch), "--scratch", Path(scratch, "scratch")]
    command = [sys.executable, "-m", "benchmarks.synthetic", *arguments, *places]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stderr.splitlines()[-1])["memory"]


def packing():
    with tempfile.TemporaryDirectory() as scratch:
        for count in (100_000, 1_000_000):
            peak = _peak(scratch, "pack", "synthetic://archive", f"--source-option=count={count}")
            report(f"pack of {count:,} files: the driver's peak memory", peak, at_most=1.5, unit=" GB")


def one_huge_folder():
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "folder")).mkdir()
        for start, stop in ((0, 100_000), (100_000, 1_000_000)):
            for number in range(start, stop):
                (folder / f"IMG_{number:010}.jpg").touch()
            peak = _peak(scratch, "train", "sss", folder, "--dry-run")
            report(f"Listing one folder of {stop:,} files: the driver's peak memory", peak, at_most=1.5, unit=" GB")
