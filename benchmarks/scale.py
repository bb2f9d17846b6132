"""Many rows, many batches, and one huge pair. The rows go through the whole command, in a process of its own."""

import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import iqa_dask
from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, peak_gigabytes, report
from benchmarks.synthetic import content_of, name_of
from benchmarks.synthetic_scenes import FILES_PER_CROP
from iqa_dask.database.connection import open_database
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.results.journal import Journal
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.records import as_table
from iqa_dask.storage.location import Location
from iqa_dask.tables import to_parquet
from tests.support.commands import BIN
from tests.support.pictures import save


def _command(scratch, *arguments, module="benchmarks.synthetic"):
    """Its summary, its peaks, and the seconds that it took by the clock and of all its processes."""

    def processor_seconds():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command = [sys.executable, "-m", module, *map(str, arguments), "--json", "--scratch", f"{scratch}/scratch"]
    started, used = time.perf_counter(), processor_seconds()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    times = {"seconds": time.perf_counter() - started, "processor": processor_seconds() - used}
    return SimpleNamespace(summary=json.loads(done.stdout), **json.loads(done.stderr.splitlines()[-1]), **times)


def _compare(title, large, small, factor):
    print(f"{title}: {large.seconds:,.0f} s, {large.scratch:.1f} GB of scratch, up to {large.objects} journal objects")
    report("  the driver's peak memory", large.memory, at_most=1.5, unit=" GB")
    report("  that peak, over its peak on a million", large.memory / small.memory, at_most=1.3)
    for name, clock in (("seconds", "by the clock"), ("processor", "of the processors")):
        times = getattr(large, name), getattr(small, name)
        report(
            f"  time for a row, {clock}, over that among a million",
            times[0] / times[1] / factor,
            at_most=1.3,
            times=times,
        )


def _audit(scratch, count, edition, *flags, module="benchmarks.synthetic"):
    storage = ["--source-option", f"count={count}", "--source-option", f"edition={edition}"]
    out = ["--out", f"{scratch}/audits-{count}"]
    return _command(scratch, "audit", "synthetic://archive", *storage, *out, *flags, module=module)


def ten_million_rows():
    with tempfile.TemporaryDirectory() as scratch:
        for edition, title in enumerate(("A first audit of 10 million", "A second, with 1% changed")):
            small, large = (_audit(scratch, count, edition) for count in (1_000_000, 10_000_000))
            counts = large.summary["counts"]
            assert (counts["ok"], counts["changed"], counts["scored"]) == (
                10**7,
                10**5 * edition,
                10**5 if edition else 10**7,
            )
            _compare(title, large, small, 10)


def a_million_vectors():
    """Searched, compared and grouped in a whole audit, and then again on a night with nothing to do."""
    with tempfile.TemporaryDirectory() as scratch:
        audit, runs = partial(_audit, scratch, edition=0, module="benchmarks.synthetic_scenes"), []
        for count in (250_000, 1_000_000):
            runs.append(audit(count))
            with Path(scratch, f"audits-{count}/latest/duplicates.csv").open() as file:
                crops = sum(row["keep"] == "false" for row in csv.DictReader(file))
            title = f"An audit of {count:,} vectors, {runs[-1].scratch:.1f} GB of scratch: crops grouped"
            report(title, crops / (count // FILES_PER_CROP), times=[runs[-1].seconds])
        (small, large), again = runs, audit(1_000_000)
    report("  time for a vector, over that among a quarter as many", large.seconds / small.seconds / 4, at_most=1.5)
    report("  the driver's peak memory", large.memory, at_most=1.5, unit=" GB")
    report("  and on the next night", again.memory, at_most=1.5, unit=" GB", times=[again.seconds])


def _link_pairs(root, numbers):
    for number in numbers:
        name = name_of(number)
        for side in ("masters", "copies"):
            original = f"{root}/{side}.pgm"
            if number % 10_000 == 0:  # a file system allows only so many links to one file
                Path(original).unlink(missing_ok=True)
                Path(original).write_bytes(content_of(number, side == "copies"))
            if number % 500 == 0:
                (root / side / name).parent.mkdir(parents=True)
            os.link(original, f"{root}/{side}/{name}")


def three_million_files():
    """Half are copies, and half their masters."""
    with tempfile.TemporaryDirectory() as scratch:
        root, runs = Path(scratch), []
        pairing = [root / "copies", "--reference", root / "masters", "--metrics", "psnr"]
        for numbers in (range(500_000), range(500_000, 1_500_000)):
            _link_pairs(root, numbers)
            out = ["--out", root / f"scores-{numbers.stop}", "--report", root / "report.html"]
            runs.append(_command(scratch, "score", *pairing, *out))
            assert runs[-1].summary["counts"] == {"ok": numbers.stop}
        _compare("A paired job of 3 million files", runs[1], runs[0], 3)


def a_hundred_thousand_batches():
    with tempfile.TemporaryDirectory() as scratch:
        run = _audit(scratch, 100_000, 0, "--batch-size", 1)
    report("100,000 batches of one row: the most objects in the journal", run.objects, at_most=999)


def a_hundred_thousand_objects():
    """The same without Dask, and counted before every roll-up."""
    records = as_table([{"key": bytes([row] * 16), "run": 1, "depends": "", "status": "ok"} for row in range(7)])
    with tempfile.TemporaryDirectory() as scratch, open_database() as database:
        journal, data, most = Journal(Location.of(scratch)), to_parquet(records), 0
        ledger = Ledger(database, journal, is_writer=True)
        for number in range(100_000):
            Path(scratch, f"{number}.parquet").write_bytes(data)
            most = max(most, len(os.listdir(scratch)))  # noqa: PTH208
            ledger.add(records, f"{number}.parquet")
        assert len(Ledger(database, journal).records) == 700_000
    report("100,000 objects of 7 rows, without Dask: the most in the journal", most, at_most=999)


def a_100_megapixel_pair():
    with tempfile.TemporaryDirectory() as scratch:
        pixels = photograph(10_000, 10_000)
        reference, copy = (save(Path(scratch, f"{quality}.jpg"), pixels, quality=quality) for quality in (95, 40))
        job = {"reference": reference, "metrics": "fsimc,sff,sparq,sss,nferm"}

        def command(workers):
            flags = [f"--{name}={value}" for name, value in job.items()]
            line = [BIN / "iqa-dask", "score", copy, *flags, f"--workers={workers}", "--out"]
            return lambda: subprocess.run([*line, tempfile.mkdtemp(dir=scratch)], check=True, capture_output=True)

        pair, alone = in_turn(command(2), command(1), rounds=3)
        title = "100 MP pair, five papers' metrics: two workers, times faster"
        report(title, alone / pair, at_least=1.55, times=(pair, alone))
        with open_cluster(ClusterOptions(workers=2)) as two, open_cluster(ClusterOptions(workers=1)) as one:
            pair, alone = in_turn(
                *(lambda c=c: iqa_dask.score(copy, client=c.client, **job) for c in (two, one)), rounds=3
            )
            peaks = [peak for cluster in (two, one) for peak in cluster.client.run(peak_gigabytes).values()]
    report("  on clusters that are already up", alone / pair, at_least=1.6, times=(pair, alone))
    report("100 MP pair: the largest peak memory of a worker", np.max(peaks), at_most=2, unit=" GB")
