"""Many rows, many runs, and one huge pair."""

import tempfile
from pathlib import Path

import numpy as np

import iqa_dask
from benchmarks import synthetic
from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, peak_gigabytes, report, timed
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from tests.support.pictures import save


def a_million_rows():
    """The scheduler lives in the driver, so its memory counts too."""
    with tempfile.TemporaryDirectory() as scratch, open_cluster(ClusterOptions(workers=2)) as cluster:
        held = []

        def seconds(count):
            def progress(done, total):
                held.append(len(cluster.client.cluster.scheduler.tasks))

            return timed(
                lambda: synthetic.run(
                    synthetic.job(count, Path(scratch, str(count)), client=cluster.client, progress=progress)
                )
            )

        seconds(1000)
        small, large, again = seconds(100_000), seconds(1_000_000), seconds(1_000_000)
    report("Time for a row among 1,000,000 over among 100,000", large / small / 10, at_most=1.2, times=(large, small))
    report("Seconds for a rerun of 1,000,000 with nothing changed", again)
    report("The driver's peak memory", peak_gigabytes(), at_most=1, unit=" GB")
    report("The most tasks that the scheduler held", max(held), at_most=50)


def a_hundred_runs():
    with tempfile.TemporaryDirectory() as scratch, open_cluster(ClusterOptions(workers=2)) as cluster:
        for name, runs in (("second", 2), ("hundredth", 100)):
            for edition in range(runs):
                synthetic.run(synthetic.job(20_000, Path(scratch, name), edition, client=cluster.client))
        late, early = in_turn(
            *(ResultsFolder(Location.of(Path(scratch, name))).state for name in ("hundredth", "second"))
        )
    report(
        "Opening the journal: after the 100th run over after the 2nd", late / early, at_most=1.2, times=(late, early)
    )


def a_100_megapixel_pair():
    with tempfile.TemporaryDirectory() as scratch:
        pixels = photograph(10_000, 10_000)
        reference, copy = (save(Path(scratch, f"{quality}.jpg"), pixels, quality=quality) for quality in (95, 40))
        with open_cluster(ClusterOptions(workers=2)) as two, open_cluster(ClusterOptions(workers=1)) as one:
            job = {"reference": reference, "metrics": "fsimc,sff,sparq,sss,nferm"}
            pair, alone = in_turn(
                *(lambda c=c: iqa_dask.score(copy, client=c.client, **job) for c in (two, one)), rounds=3
            )
            peaks = [peak for cluster in (two, one) for peak in cluster.client.run(peak_gigabytes).values()]
    report(
        "100 MP pair, five papers' metrics: two workers, times faster", alone / pair, at_least=1.6, times=(pair, alone)
    )
    report("100 MP pair: the largest peak memory of a worker", np.max(peaks), at_most=2, unit=" GB")
