"""Peak memory of whole processes, on Linux."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

import iqa_dask
from benchmarks.inputs import pair, photograph
from benchmarks.measuring import report
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from tests.support.pictures import save

SCRIPT = """
import sys, numpy, iqa_dask, benchmarks.measuring
getattr(iqa_dask, sys.argv[1])(*map(numpy.load, sys.argv[2:]))
print(benchmarks.measuring.peak_gigabytes())
"""


def at_12_megapixels():
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, f"{name}.npy") for name in ("reference", "copy")]
        for file, pixels in zip(files, pair(4000, 3000), strict=True):
            np.save(file, pixels)
        for name, limit in {"sparq": 1, "sss": 1, "nferm": 0.6, "ssimulacra2": 0.5}.items():
            inputs = files[1:] if name == "nferm" else files
            peak = float(subprocess.check_output([sys.executable, "-c", SCRIPT, name, *inputs]))
            report(f"{name.upper()} at 12 MP: peak memory", peak, at_most=limit, unit=" GB")


def over_20000_images():
    """The largest images go first, so four jobs of 5,000 bring each worker every size four times."""
    random = np.random.RandomState(0)
    with tempfile.TemporaryDirectory() as scratch, open_cluster(ClusterOptions(workers=2)) as cluster:
        workers = [psutil.Process(nanny.pid) for nanny in cluster.client.cluster.workers.values()]
        peaks = []
        for quarter in range(4):
            folder, seen = Path(scratch, str(quarter)), []
            for number, size in enumerate(np.exp(random.uniform(np.log(100), np.log(1400), (250, 2))).astype(int)):
                file = save(folder / f"{number}.jpg", photograph(*size, number))
                for twin in range(19):
                    (folder / f"{number}-{twin}.jpg").hardlink_to(file)

            def progress(done, total, seen=seen):
                seen.append(max(worker.memory_info().rss for worker in workers) / 1e9)

            iqa_dask.score(folder, reference=folder, metrics="fsimc,sff,ssim", client=cluster.client, progress=progress)
            peaks.append(max(seen))
    report("A worker's memory in the last 5,000 images of 20,000, mixed sizes", peaks[-1], unit=" GB")
    report("That over its memory in the first 5,000", peaks[-1] / peaks[0], at_most=1.15)
