"""The driver of an audit holds a slice of the rows, and never all of them."""

import json
import subprocess
import sys

import pytest

from tests.support.commands import ROOT

SIZES = (100_000, 300_000)  # both are more than one slice


def peak_of_two_audits(folder, count):
    """The bytes that the driver needs for a first audit and for the next. A tenth of the files are copies."""
    peaks = []
    for edition in range(2):
        storage = {"count": count, "distinct": count * 9 // 10, "edition": edition}
        flags = [f"--source-option={name}={value}" for name, value in storage.items()]
        flags += ["--out", folder / f"audits-{count}", "--scratch", folder / "scratch", "--driver-memory", "150MB"]
        command = [sys.executable, "-m", "benchmarks.synthetic", "audit", "synthetic://archive", "--json", *flags]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr[-3000:]
        counts = json.loads(done.stdout)["counts"]
        assert (counts["ok"], counts["duplicate"], counts["changed"]) == (count, count // 10, edition * count // 100)
        peaks.append(json.loads(done.stderr.splitlines()[-1])["memory"] * 1e9)
    return max(peaks)


@pytest.mark.slow
def test_three_times_the_files_take_little_more_memory(tmp_path):
    small, large = (peak_of_two_audits(tmp_path, count) for count in SIZES)
    assert large < 1.25 * small
