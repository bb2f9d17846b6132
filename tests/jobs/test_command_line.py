import json
import os
import pty
import re
import select
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import iqa_dask
from iqa_dask.cli.commands import parser
from iqa_dask.metrics.registry import METRICS
from tests.support.commands import BIN, finish, start
from tests.support.pictures import blurred, crop, pairing, save, scaled


def printed_and_imported(*arguments):
    script = "import sys; from iqa_dask.cli.session import invoke; assert not invoke(sys.argv[1:]); print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", script, *map(str, arguments)], text=True).split()


@pytest.mark.slow
def test_status_and_a_run_with_nothing_to_do_need_no_cluster_and_no_compiler(pairs, cli):
    job = ["score", *pairing(pairs), "--out", "out"]
    cli(*job)
    for command in (job, ["status", "out"]):
        loaded = printed_and_imported(*command)
        assert "duckdb" in loaded
        assert not {"numba", "dask", "distributed", "zarr"} & set(loaded)


def test_help_imports_nothing_heavy():
    loaded = printed_and_imported("score", "--help")
    assert "--metrics" in loaded
    assert not {"numpy", "numba", "dask", "pyarrow", "xarray", "PIL", "scipy", "fsspec"} & set(loaded)


@pytest.mark.parametrize("name", parser().commands)
def test_every_command_has_help(name, cli):
    shown = cli(name, "--help").out
    assert f"iqa-dask {name}" in shown
    assert not re.search(r"<(bool|str|int|float|list)", shown + cli("--help").out)


def test_metrics(cli):
    listed = {about["name"]: about for about in cli("metrics", "--json").json}
    assert list(listed) == list(METRICS)
    assert [listed["gmsd"][key] for key in ("kind", "range", "direction", "smallest")] == [
        "full-reference",
        [0, 0.5],
        "lower",
        3,
    ]
    assert "sparq.symmetric=false" in cli("metrics").out


def test_compare_and_its_maps_show_where_the_copy_is_worse(tmp_path, cli):
    copy = crop(0)
    copy[:, 96:] = blurred(copy, 4)[:, 96:]
    files = save(tmp_path / "a.png", crop(0)), save(tmp_path / "b.png", copy)
    found = cli("compare", *files, "--metrics", ",".join(METRICS), "--maps", "maps", "--json").json
    assert found["scores"]["fsimc"] == iqa_dask.fsimc(crop(0), copy)
    assert set(found["maps"]) == {name for name, kind in METRICS.items() if kind.about.needs_reference}
    assert set(found["calibrated"]) == set(found["maps"]) - {"ssimulacra2"}  # which has a scale of its own
    for name, path in found["maps"].items():
        tint = np.ptp(np.array(Image.open(path), int), axis=2)
        assert tint[:, 110:].mean() > 2 * tint[:, :60].mean(), name
    assert "opinion" in cli("compare", *files).out
    assert cli("compare", files[0], files[0], "--metrics", "psnr", "--json").json["scores"] == {"psnr": None}


def test_the_opinion_scale_warns_of_far_larger_images(tmp_path, cli):
    file = save(tmp_path / "large.bmp", scaled(crop(0), 2000, 1500))
    assert "rough guide" in cli("compare", file, file, "--metrics", "gmsd").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("score copies --out out --metrics fsmi", "did you mean 'fsim'"),
        ("score copies --out out --metrics fsim", "give --reference"),
        ("score copys --out out", "does not exist"),
        ("score copies --out masters", "did not write"),
        ("score copies --out copies", "both read and written"),
        ("score copies --out masters/a.png/out", "cannot be written"),
        ("score copies", "--out"),
        ("score copies --out out --wrokers 2", "--workers"),
        ("score copies --out out --workers 0", "above 0"),
        ("score copies --out out --set sparq.symetric=true", "did you mean 'symmetric'"),
        ("score copies --out out --set sparq.salient=2", "at most 1"),
        ("score copies --out out --set sparq", "equals sign"),
        ("score copies --out out --model nferm=masters/a.png", "not an iqa-dask model"),
        ("score copies --out out --fail-on damaged", "in quotes"),
        ("score copies --out out --report masters/a.png", "not an iqa-dask report"),
        ("score copies --out out --match (.+)_q", "needs --reference"),
        ("audit copies --out out --verify 7", "from 0 to 1"),
        ("status copies", "holds no iqa-dask results"),
        ("compare masters copies", "not a file"),
        ("train sff masters --out masters/a.png", "not an iqa-dask model"),
        ("train sff masters --out m.npz --splits 3", "does not apply"),
        ("train photo masters --out m.npz", "no opinions"),
        ("scroe", "score"),
    ],
)
def test_a_mistake_is_one_sentence_and_nothing_is_written(line, words, pairs, cli):
    before = {file: file.stat().st_mtime_ns for file in pairs.rglob("*")}
    assert words in cli.refusal(*line.split())
    assert {file: file.stat().st_mtime_ns for file in pairs.rglob("*")} == before


@pytest.mark.slow
def test_a_missing_bucket_and_wrong_credentials(bucket, pairs, cli, monkeypatch):
    assert "bucket absent does not exist" in cli.refusal("score", "s3://absent/photos", "--out", "out")
    assert "bucket absent does not exist" in cli.refusal("score", "copies", "--out", "s3://absent/out")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "credentials" in cli.refusal("score", bucket / "photos", "--out", "out")


def test_a_traceback_only_under_debug(cli):
    assert "Traceback" in cli("status", "nowhere", "--debug", code=2).err


@pytest.mark.slow
def test_json_logs(pairs):
    result = finish(
        start("score", *pairing(pairs), "--metrics", "psnr", "--out", pairs / "out", "--log-format", "json")
    )
    events = [json.loads(line) for line in result.err.splitlines()]
    assert all({"time", "level", "message"} <= event.keys() for event in events)
    assert [event["done"] for event in events if "done" in event][-1] == result.json["total"] == 6


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(pairs, client):
    ours, theirs = pty.openpty()
    command = [
        BIN / "iqa-dask",
        "score",
        *pairing(pairs),
        "--out",
        pairs / "out",
        "--scheduler",
        client.scheduler.address,
    ]
    job = subprocess.Popen(command, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"})
    shown = b""
    # A terminal that nobody reads fills up, and the job would wait for it.
    while (readable := select.select([ours], [], [], 0.1)[0]) or job.poll() is None:
        if readable:
            shown += os.read(ours, 1 << 16)
    assert job.returncode == 0
    assert all(words.encode() in shown for words in ("━", "a second", "left"))
