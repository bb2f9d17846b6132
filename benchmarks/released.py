"""Against releases, which are taken from git and run with the same packages."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.measuring import in_turn, report
from tests.support import pictures
from tests.support.commands import ROOT

FIRST_RELEASE, LATEST_RELEASE = "743c6d6", "8101fe7"
_FSIMC_ON_REQUEST = """
import sys, numpy, iqa_dask
images = numpy.load(sys.argv[1])
for request in sys.stdin:
    print(iqa_dask.fsimc(*images), flush=True)
"""


_WAITING_FOR_THE_DRIVER = """
import os, sys, time, numpy
os.environ["DASK_DISTRIBUTED__WORKER__PRELOAD"] = '["benchmarks.synthetic"]'
import iqa_dask
from benchmarks import synthetic
synthetic.dask_setup()
moments, settings = [time.monotonic()], {"out": sys.argv[1], "source_options": {"count": int(sys.argv[2])}}
settings["progress"] = lambda *counts: moments.append(time.monotonic())
iqa_dask.score("synthetic://archive", metrics="corner", **settings)
gaps = numpy.diff([*moments, time.monotonic()])
print(gaps[gaps > 0.5].sum())
"""


@contextmanager
def _both_versions(release=FIRST_RELEASE):
    """A scratch folder, and the folders of today's code and the release's."""
    with tempfile.TemporaryDirectory() as scratch:
        (released := Path(scratch, "released")).mkdir()
        archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=released, input=archive, check=True)
        yield Path(scratch), (ROOT, released)


def _within(code):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return {"cwd": code, "env": environment | {"PYTHONPATH": str(code)}}


def _run(code, *arguments, module="iqa_dask"):
    return subprocess.run([sys.executable, "-m", module, *arguments], capture_output=True, check=True, **_within(code))


def fsimc():
    def ask(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with _both_versions() as (scratch, versions):
        np.save(scratch / "pair.npy", inputs.pair(512, 512))
        command = [sys.executable, "-c", _FSIMC_ON_REQUEST, scratch / "pair.npy"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen(command, **pipes, **_within(code)) for code in versions]
        now, before = in_turn(*(partial(ask, process) for process in processes), rounds=41)
        for process in processes:
            process.communicate()
    report("FSIMc, new 512 x 512 pair: times faster than the release", before / now, at_least=1.8, times=(now, before))


def a_small_job():
    with _both_versions() as (scratch, versions):
        job = ["score", *pictures.pairing(pictures.write_pairs(scratch)), "--out"]
        now, before = in_turn(
            *(lambda code=code: _run(code, *job, tempfile.mkdtemp(dir=scratch)) for code in versions), rounds=5
        )
    report("A job of six pairs, start to end: over the release's time", now / before, at_most=1, times=(now, before))


def one_image():
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        inputs.write_pairs(scratch, 5)
        copy, master = scratch / "copies/0_q50.jpg", scratch / "masters/0.jpg"
        for title, job in (("A job of one pair", [copy, "--reference", master]), ("  of one photograph", [copy])):

            def run(code, job=job):
                _run(code, "score", *job, "--out", tempfile.mkdtemp(dir=scratch))

            now, before = in_turn(*(partial(run, code) for code in versions), rounds=7)
            report(f"{title}: over the latest release's time", now / before, at_most=0.5, times=(now, before))


def copies_beside_the_latest():
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        inputs.write_saved_twice(archive := scratch / "archive")
        runs = (
            lambda code=code: _run(code, "audit", archive, "--out", tempfile.mkdtemp(dir=scratch)) for code in versions
        )
        now, before = in_turn(*runs, rounds=2)
    report("Audit of 25 JPEGs saved twice: over the latest release's time", now / before, times=(now, before))


def nothing_to_do():
    with _both_versions() as (scratch, versions):
        inputs.write_pairs(scratch, 1000)
        results = {code: scratch / f"results-{number}" for number, code in enumerate(versions)}
        job = ["score", *pictures.pairing(scratch), "--metrics", "fsimc,sff", "--out"]
        for title, command in (("A rerun with nothing to do", job), ("status", ["status"])):
            now, before = in_turn(*(partial(_run, code, *command, results[code]) for code in versions), rounds=9)
            report(f"{title}, 1,000 files: over the release's time", now / before, at_most=0.5, times=(now, before))


def an_audit_beside_the_latest():
    """Of distinct pictures, with all that an audit does by default."""
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        for number in range(60):
            pictures.save(scratch / f"archive/{number}.jpg", inputs.distinct_photograph(4000, 3000, number), quality=92)
        for code in versions:
            _run(code, "audit", scratch / "archive/0.jpg", "--out", tempfile.mkdtemp(dir=scratch))
        audit = "audit", scratch / "archive", "--out"
        runs = (lambda code=code: _run(code, *audit, tempfile.mkdtemp(dir=scratch)) for code in versions)
        now, before = in_turn(*runs, rounds=3, warm=False)
    report(
        "Audit of 60 JPEGs of 12 MP: over the latest release's time", now / before, at_most=1.25, times=(now, before)
    )


def a_job_beside_the_latest():
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        inputs.write_pairs(scratch, 2000)
        job = "score", *pictures.pairing(scratch), "--metrics", "fsimc", "--out"
        runs = (lambda code=code: _run(code, *job, tempfile.mkdtemp(dir=scratch)) for code in versions)
        now, before = in_turn(*runs, rounds=3)
    report("FSIMc job, 2,000 pairs: over the latest release's time", now / before, at_most=1.05, times=(now, before))


def a_quiet_night_beside_the_latest():
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        chance = np.random.default_rng(0)
        for number in range(5000):
            pixels = pictures.scaled(chance.integers(256, size=(6, 8, 3), dtype=np.uint8), 128, 96)
            file = pictures.save(scratch / f"archive/{number // 100}/{number}.jpg", pixels)
            if number % 5 == 0:
                file.with_suffix(".mov").write_bytes(chance.bytes(1000))
        night = ["audit", scratch / "archive", "--out"]
        runs = [
            partial(_run, versions[0], *night, scratch / "plain"),
            partial(_run, versions[0], *night, scratch / "guarded", "--other-files"),
            partial(_run, versions[1], *night, scratch / "before"),
        ]
        plain, guarded, before = in_turn(*runs, rounds=15)
    for title, now in (("A quiet night, 5,000 images", plain), ("  with 1,000 videos guarded", guarded)):
        report(f"{title}: over the latest release's time", now / before, at_most=1.1, times=(now, before))


def the_serial_share():
    """Batches end several times a second here, so in any longer gap the workers are waiting for the driver."""
    count = 600_000
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        for title, code in zip(("today", "the latest release"), versions, strict=True):
            command = [sys.executable, "-c", _WAITING_FOR_THE_DRIVER, tempfile.mkdtemp(dir=scratch), str(count)]
            a_row = float(subprocess.run(command, capture_output=True, check=True, **_within(code)).stdout) / count
            report(f"Workers wait for the driver, {title}: microseconds a row", a_row * 1e6)
            for work, seconds in (("photo at 12 MP", 0.156), ("FSIMc at 768 x 512", 0.014)):
                report(f"  projected serial share on 1,000 cores, {work}", a_row / (a_row + seconds / 1000))


def the_driver_beside_the_latest():
    with _both_versions(LATEST_RELEASE) as (scratch, versions):
        peaks = {code: [] for code in versions}

        def two_audits(code, count=200_000):
            places = ["--out", tempfile.mkdtemp(dir=scratch), "--scratch", scratch / "scratch"]
            for edition in range(2):
                storage = [f"--source-option=count={count}", f"--source-option=edition={edition}"]
                done = _run(code, "audit", "synthetic://archive", *storage, *places, module="benchmarks.synthetic")
                peaks[code].append(json.loads(done.stderr.splitlines()[-1])["memory"])

        for code in versions:
            two_audits(code, count=100)
        now, before = in_turn(*(partial(two_audits, code) for code in versions), rounds=3, warm=False)
    title = "Two audits of 200,000 rows: over the latest release's"
    report(f"{title} time", now / before, at_most=1.05, times=(now, before))
    report(f"{title} memory", max(peaks[versions[0]]) / max(peaks[versions[1]]), at_most=1.05)
