"""The real S3 server, behind a proxy that scripts its failures."""

import time
from collections import Counter

import numpy as np
import pytest

import iqa_dask
from iqa_dask.storage import retry
from iqa_dask.storage.location import Location
from tests.support import s3
from tests.support.pictures import column, crop, encoded


@pytest.fixture
def command(bucket, proxy):
    for number in range(6):
        bucket.write(f"in/{number}.png", encoded(crop(number, 40, 40)))
    endpoint = f"endpoint={proxy.endpoint}"
    return ["score", bucket / "in", "--out", "out", "--metrics", "free_energy", "--json", "--source-option", endpoint]


def reads_image(request):
    return request.method == "GET" and request.path.endswith(".png")


def test_passing_faults_are_retried(command, proxy, cli):
    faults = {"0": ["slow down"] * 3, "1": ["cut", "cut"], "2": ["drop"], "3": ["stall"]}

    def script(request):
        waiting = faults.get(request.path[-5], []) if reads_image(request) else []
        fault = waiting.pop() if waiting else None
        return time.sleep(4) if fault == "stall" else fault

    proxy.script = script
    assert cli(*command, "--source-option", 'config_kwargs={"read_timeout": 2}').json["counts"] == {"ok": 6}
    assert Counter(path[-5] for path in proxy.gets(".png")) == {"0": 4, "1": 3, "2": 2, "3": 2, "4": 1, "5": 1}


def test_pauses_double_and_have_jitter(bucket, proxy, monkeypatch):
    pauses = []
    monkeypatch.setattr(retry, "time", type("Clock", (), {"monotonic": lambda: 0, "sleep": pauses.append}))
    proxy.script = lambda request: "slow down"
    with pytest.raises(iqa_dask.UnfinishedError, match="SlowDown"):
        Location.of(bucket / "a", proxy.options).read()
    shares = np.array(pauses) / (0.1 * 2 ** np.arange(6))
    assert len(proxy.requests) == 7
    assert 0.5 <= shares.min() < shares.max() <= 1


@pytest.mark.slow
def test_a_lasting_outage_gives_unavailable_rows_that_the_next_run_scores(command, proxy, cli):
    proxy.script = lambda request: "slow down" if reads_image(request) and request.path[-5] in "234" else None
    assert cli(*command, code=1).json["counts"] == {"ok": 3, "unavailable": 3}
    proxy.script = lambda request: None
    assert cli(*command).json["counts"] == {"ok": 6}
    assert len(proxy.gets("0.png")) == 1


@pytest.mark.slow
def test_a_total_outage_ends_without_trying_every_file(bucket, command, proxy, cli):
    bucket.files.pipe({bucket / f"in/more{number}.png": b"x" for number in range(600)})
    proxy.script = lambda request: "slow down" if reads_image(request) else None
    assert cli(*command, code=1).json["counts"] == {"unavailable": 606}
    assert len(proxy.gets(".png")) < 606 * 2


@pytest.mark.slow
def test_a_listing_that_fails_halfway_deletes_nothing(bucket, command, proxy, cli, monkeypatch):
    bucket.files.pipe({bucket / f"in/0{number}.xmp": b"x" for number in range(1000)})
    cli("audit", *command[1:])
    before = iqa_dask.open_results("out")
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.001)
    for fault in ("slow down", "cut"):
        proxy.script = lambda request, fault=fault: fault if "continuation-token" in request.query else None
        assert "keeps failing" in cli("audit", *command[1:], code=1).err
    assert iqa_dask.open_results("out").equals(before)
    proxy.script = lambda request: None
    assert cli("audit", *command[1:]).json["counts"].items() >= {"total": 6, "removed": 0, "new": 0}.items()


def test_an_object_that_changes_or_vanishes_after_the_listing(bucket, command, proxy, cli):
    def script(request):
        if reads_image(request) and request.path.endswith("1.png"):
            bucket.write("in/1.png", encoded(crop(9, 40, 40)))
        if reads_image(request) and request.path.endswith("2.png"):
            bucket.delete("in/2.png")

    proxy.script = script
    assert cli(*command, code=1).json["counts"] == {"ok": 4, "unavailable": 1, "missing": 1}
    proxy.script = lambda request: None
    for number in (1, 2):  # back to the listed fingerprints, under which nothing may have been recorded
        bucket.write(f"in/{number}.png", encoded(crop(number, 40, 40)))
    assert cli(*command).json["scored"] == 2
    assert column(iqa_dask.open_results("out"), "free_energy")["1.png"] == iqa_dask.free_energy(crop(1, 40, 40))


@pytest.mark.slow
def test_credentials_appear_nowhere(command, cli, tmp_path, bucket):
    keys = ["--source-option", f"key={s3.KEY}", "--source-option", f"secret={s3.SECRET}", "--debug"]
    said = [cli("audit", *command[1:], *keys)]
    said += [cli(*command, *keys, "--source-option", "secret=wrong-secret", code=2)]
    said += [cli("score", f"s3://{s3.KEY}:{s3.SECRET}@photos/in", "--out", "other", "--debug", code=2)]
    texts = [text.encode() for result in said for text in result[1:]]
    texts += [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    texts += [cli("export", "out", "--to", "-").out.encode()]
    assert not [text for text in texts for secret in (s3.KEY, s3.SECRET, "wrong-secret") if secret.encode() in text]
