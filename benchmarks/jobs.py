"""Whole jobs on JPEG pairs of 768 x 512, five copies a reference, on two cores."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import iqa_dask
from benchmarks import peers
from benchmarks.inputs import write_pairs
from benchmarks.measuring import in_turn, report
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from tests.support import s3
from tests.support.commands import BIN
from tests.support.pictures import pairing
from tests.support.proxy import Proxy

SIX = ("fsim", "fsimc", "ssim", "ms_ssim", "gmsd", "sff")


@contextmanager
def _pairs(count):
    with tempfile.TemporaryDirectory() as folder:
        write_pairs(Path(folder), count)
        yield Path(folder)


def _job(images, scratch, cluster, metrics="fsimc", **settings):
    """From listing to publishing, on a cluster that is already up."""
    common = {"reference": images / "masters", "match": r"(.+)_q\d+", "client": cluster.client}
    return lambda: iqa_dask.score(
        images / "copies", metrics=metrics, out=tempfile.mkdtemp(dir=scratch), **common, **settings
    )


def against_piq():
    with _pairs(2000) as folder:
        command = [BIN / "iqa-dask", "score", *pairing(folder), "--metrics", "fsimc", "--workers", "2", "--out"]

        def job():
            subprocess.run([*command, tempfile.mkdtemp(dir=folder)], check=True, capture_output=True)

        job()
        ours, theirs = in_turn(
            job, lambda: subprocess.check_call([sys.executable, "-m", "benchmarks.peers", folder]), rounds=2, warm=False
        )
    report(
        "FSIMc job, 2,000 pairs, with start-up: times faster than piq", theirs / ours, at_least=17, times=(ours, theirs)
    )


def overhead():
    with (
        _pairs(2000) as folder,
        peers.pool() as pool,
        open_cluster(ClusterOptions(workers=2)) as two,
        open_cluster(ClusterOptions(workers=1)) as one,
    ):
        references = sorted(folder.glob("masters/*"))
        ours, bare, alone = in_turn(
            _job(folder, folder, two),
            lambda: pool.map(peers.with_our_functions, references, 4),
            _job(folder, folder, one),
            rounds=3,
        )
    report("The same job: time over our functions in a bare pool", ours / bare, at_most=1.15, times=(ours, bare))
    report("The same job: two workers, times faster than one", alone / ours, at_least=1.85, times=(ours, alone))


def from_s3():
    s3.confine_to_loopback()
    with _pairs(2000) as folder, tempfile.TemporaryDirectory() as scratch, s3.Server(scratch) as server:
        bucket = server.folder().upload(folder)
        with Proxy(server.port, delay=0.03) as proxy, open_cluster(ClusterOptions(workers=2)) as cluster:
            delayed, direct = in_turn(
                _job(bucket, folder, cluster, source_options=proxy.options), _job(bucket, folder, cluster), rounds=3
            )
            report(
                "The same job from S3: time with 30 ms a request over without",
                delayed / direct,
                at_most=1.15,
                times=(delayed, direct),
            )

            job = {"metrics": "psnr", "client": cluster.client, "source_options": proxy.options}
            loose = {"reference": bucket / "masters", "match": r"(.+)_q\d+"}
            iqa_dask.pack(bucket / "copies", out=bucket / "store", client=cluster.client, **loose)

            def requests(source, out, **more):
                proxy.requests.clear()
                iqa_dask.score(bucket / source, out=folder / out, **job, **more)
                return len(proxy.requests)

            requests("copies", "loose", **loose)
            report("GETs for each distinct file", len(proxy.gets(".jpg")) / 2400, at_most=1)
            report(
                "Requests of a rerun with nothing changed, for 2,400 files",
                requests("copies", "loose", **loose),
                at_most=24,
            )
            report("Requests to score those files from a pack store", requests("store", "packed"), at_most=240)
            sizes = [server.files.du(bucket / name) for name in ("store", "copies", "masters")]
            report("The pack store's size over the files'", sizes[0] / sum(sizes[1:]), at_most=1.05)


def shared_work():
    with _pairs(500) as folder, open_cluster(ClusterOptions(workers=2)) as cluster:
        together, *apart = in_turn(*(_job(folder, folder, cluster, metrics) for metrics in (SIX, *SIX)), rounds=3)
    report(
        "Six metrics in one job: time over the six apart, start-up aside",
        together / sum(apart),
        at_most=0.6,
        times=(together, sum(apart)),
    )
