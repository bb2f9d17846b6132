import csv
import io
import json
import os
import shutil
from collections import Counter, defaultdict

import numpy as np
import pytest

import iqa_dask
from iqa_dask.audits.similarity.matching import LEAST_COSINE
from tests.support.pictures import blurred, crop, encoded, pairing, save


def photograph(number, blur=0):
    return encoded(blurred(crop(number * 3, 400, 400), blur), "JPEG", quality=92)


def findings(data):
    found = defaultdict(set)
    for row in csv.DictReader(io.StringIO(data.decode())):
        found[row["finding"]].add(row["image"])
    return dict(found)


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    for number in range(4):
        (tmp_path / f"archive/{number}.jpg").write_bytes(photograph(number))
    return tmp_path / "archive"


def test_the_second_audit_finds_exactly_what_was_done_and_reads_only_that(bucket, proxy, client):
    for number in range(8):
        bucket.write(f"archive/{number}.jpg", photograph(number))

    def audit():
        proxy.requests.clear()
        summary = iqa_dask.audit(bucket / "archive", out=bucket / "audits", source_options=proxy.options, client=client)
        assert summary == json.loads(bucket.read("audits/latest/summary.json"))
        assert {request.method for request in proxy.requests} <= {"GET", "HEAD"}
        return {name: count for name, count in summary["counts"].items() if count}, summary

    assert audit()[0] == {"total": 8, "ok": 8, "scored": 8, "new": 8}
    bucket.write("archive/added.jpg", photograph(9))
    bucket.delete("archive/0.jpg")
    bucket.write("archive/2019/1.jpg", bucket.read("archive/1.jpg"))
    bucket.delete("archive/1.jpg")
    bucket.write("archive/2.jpg", photograph(2, blur=4))
    bucket.write("archive/3.jpg", photograph(3)[:9000])
    bucket.write("archive/twin.jpg", photograph(4))

    counts, summary = audit()
    assert findings(bucket.read("audits/latest/findings.csv")) == {
        "new": {"added.jpg", "twin.jpg"},
        "removed": {"0.jpg"},
        "lost": {"0.jpg"},
        "moved": {"2019/1.jpg"},
        "changed": {"2.jpg", "3.jpg"},
        "worse": {"2.jpg"},
        "poor": {"2.jpg"},
        "damaged": {"3.jpg"},
        "newly_damaged": {"3.jpg"},
        "duplicate": {"twin.jpg"},
    }
    assert (counts["scored"], summary["wasted_bytes"]) == (5, len(photograph(4)))
    touched, new_thumbnails = (
        ["added.jpg", "2019/1.jpg", "2.jpg", "3.jpg", "twin.jpg"],
        ["added.jpg", "2.jpg", "twin.jpg"],
    )
    reads, needed = (
        Counter(path.partition("archive/")[2] for path in proxy.gets(".jpg")),
        Counter(touched + new_thumbnails),
    )
    # Any other read is of a pair that looks alike and has not been compared before.
    alike = set()
    for name in ("added.jpg", "2.jpg"):
        others = {
            one["image"] for one in iqa_dask.similar(bucket / "audits", name) if one["similarity"] >= LEAST_COSINE
        }
        alike |= others and {name, *others}
    assert reads >= needed
    assert (reads - needed).keys() <= alike < {*touched, "4.jpg", "5.jpg", "6.jpg", "7.jpg"}

    assert audit()[0] == {"total": 9, "ok": 8, "damaged": 1, "poor": 1, "duplicate": 1}
    assert not [request for request in proxy.requests if request.path.endswith(".jpg")]


@pytest.mark.slow
def test_verify_finds_silent_corruption_longest_unchecked_first(archive, cli):
    def audit(*flags):
        return cli("audit", archive, "--out", "audits", "--json", *flags).json["counts"]

    audit()
    for file in archive.iterdir():
        before, data = file.stat(), file.read_bytes()
        file.write_bytes(data[:30] + bytes([data[30] ^ 1]) + data[31:])  # one bit of a quantisation table
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert audit()["changed"] == 0
    seen = set()
    for standing in (2, 4):
        assert audit("--verify", "50%").items() >= {"verified": 2, "corrupted": standing, "changed": 2}.items()
        seen |= findings((archive.parent / "audits/latest/findings.csv").read_bytes())["newly_corrupted"]
    assert len(seen) == 4
    assert audit("--verify", 1).items() >= {"verified": 4, "corrupted": 4, "newly_corrupted": 0}.items()


@pytest.mark.slow
def test_history_is_ordered_and_bounded(archive, cli):
    runs = [cli("audit", archive, "--out", "audits", "--keep", 2, "--json").json["run"] for _ in range(3)]
    assert sorted(os.listdir("audits/runs")) == runs[1:] == sorted(set(runs))[1:]  # noqa: PTH208
    shutil.rmtree("audits/latest")
    summary = cli("audit", archive, "--out", "audits", "--json").json
    assert (summary["previous"], summary["counts"]["new"], len(summary["trend"])) == (runs[-1], 0, 3)


@pytest.mark.slow
def test_a_touched_or_excluded_file_is_no_change_and_output_may_lie_inside(archive, cli):
    cli("audit", archive, "--out", archive / "audits")
    os.utime(archive / "0.jpg", (1, 1))
    counts = cli("audit", archive, "--out", archive / "audits", "--exclude", "1.jpg", "--json").json["counts"]
    assert counts.items() >= {"total": 3, "scored": 1, "changed": 0, "removed": 0, "new": 0}.items()


@pytest.mark.slow
def test_an_audit_that_meets_an_outage_is_not_the_latest(archive, bucket, proxy, cli):
    bucket.upload(archive, "archive/")
    command = [
        "audit",
        bucket / "archive",
        "--out",
        "audits",
        "--json",
        "--source-option",
        f"endpoint={proxy.endpoint}",
    ]
    first = cli(*command).json["run"]
    bucket.write("archive/0.jpg", photograph(0, blur=4))
    bucket.delete("archive/1.jpg")
    proxy.script = lambda request: "slow down" if request.method == "GET" and request.path.endswith("0.jpg") else None
    assert "not finished" in cli(*command, code=1).err
    assert json.loads((archive.parent / "audits/latest/summary.json").read_text())["run"] == first
    proxy.script = lambda request: None
    assert cli(*command).json["counts"].items() >= {"removed": 1, "worse": 1}.items()


@pytest.mark.slow
def test_limits(archive, cli):
    (archive / "empty.jpg").touch()
    save(archive / "black.png", np.zeros((300, 300), np.uint8))
    assert "1 file is damaged" in cli("audit", archive, "--out", "audits", "--fail-on", "damaged>0", code=3).out
    cli("audit", archive, "--out", "audits", "--fail-on", "poor>5%", code=3)
    cli("audit", archive, "--out", "audits", "--fail-on", "poor>20%,newly_damaged>0")
    cli("audit", archive, "--out", "audits", "--fail-on", "poor>20%", "--poor-below", 99, code=3)


@pytest.mark.slow
def test_derivatives_against_their_masters(pairs, cli):
    cli("audit", *pairing(pairs), "--out", "audits")
    save(pairs / "copies/a_q80.jpg", crop(0), quality=3)
    cli("audit", *pairing(pairs), "--out", "audits")
    found = findings((pairs / "audits/latest/findings.csv").read_bytes())
    assert found["worse"] == {"a_q80.jpg"} <= found["poor"]
