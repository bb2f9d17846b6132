"""Users' metrics, and sources that Python holds."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import spearmanr

import iqa_dask
from tests.support.clusters import Apart
from tests.support.commands import BIN, finish, start
from tests.support.pictures import crop, save, write_rated

PLUGIN = '''import iqa_dask

@iqa_dask.metric(version=3, range=(0, 255))
def redness(image, channel=0):
    """The mean of one channel."""
    return image[..., channel].mean()
'''
PROJECT = """[project]
name = "our-metrics"
version = "1"
entry-points."iqa_dask.metrics".redness = "our_metrics:redness"
"""


@pytest.fixture
def files(tmp_path):
    return [save(tmp_path / f"images/{number}.png", crop(number, 40, 40 + number)) for number in range(4)]


def test_a_function_is_a_metric_that_resumes_by_its_version_and_options(files, tmp_path, client):
    def job(version, **more):
        @iqa_dask.metric(higher_is_better=False, version=version)
        def brightness(image, gain=1.0):
            return gain * image.mean()

        done = []
        keywords = {"out": tmp_path / "out", "client": client, "progress": lambda count, total: done.append(count)}
        return iqa_dask.score(files[0].parent, metrics=[brightness, "free_energy"], **keywords, **more), max(
            done, default=0
        )

    results, scored = job(1, fail_on="brightness>0")
    assert results.brightness.values.tolist() == [crop(number, 40, 40 + number).mean() for number in range(4)]
    assert (scored, results.brightness.direction, results.breaches) == (4, "lower", ["brightness>0: 4 images"])
    assert [job(1)[1], job(2)[1]] == [0, 4]
    assert (
        job(2, options={"brightness.gain": "2"})[0].brightness.values.tolist()
        == (2 * results.brightness).values.tolist()
    )
    assert "brightness" in iqa_dask.open_results(tmp_path / "out")


@pytest.mark.slow
def test_without_a_version_an_edit_is_never_served_old_scores(files, tmp_path, client):
    def constant(value):
        return iqa_dask.metric(name="constant")(lambda image: value)

    for value in (1, 2):
        assert (
            iqa_dask.score(files, metrics=constant(value), out=tmp_path / "out", client=client).constant.max() == value
        )


@pytest.mark.slow
@pytest.mark.parametrize("tile_above", [10**8, 3000])
def test_several_values_a_set_up_and_a_reference(tile_above, tmp_path, client):
    started = tmp_path / "started"

    def load():
        with started.open("a") as file:
            print(os.getpid(), file=file)
        return 10

    @iqa_dask.metric(setup=load, values=["mean", "rows"], higher_is_better=False)
    def error(reference, image, state):
        return {"mean": state * np.abs(reference - image.astype(float)).mean(), "rows": len(image)}

    job = {"out": tmp_path / "out", "report": tmp_path / "page.html", "tile_above": tile_above, "batch_size": 1}
    results = iqa_dask.score(write_rated(tmp_path, references=1, side=150), metrics=[error], client=client, **job)
    assert set(results.error_rows.values) == {150}
    agreement = iqa_dask.evaluate(tmp_path / "out", bootstrap=0, splits=0)["metrics"]["error_mean"]["srcc"]
    assert agreement == pytest.approx(-spearmanr(results.error_mean, results.opinion).statistic)
    processes = started.read_text().split()
    assert len(processes) == len(set(processes)) <= 2


def test_a_metric_that_raises_costs_only_its_own_score(files, tmp_path, client):
    cure = tmp_path / "cured"

    @iqa_dask.metric
    def picky(image):
        return 1 / (image.shape[1] != 41 or cure.exists())

    job = {"metrics": [picky, "free_energy"], "out": tmp_path / "out", "client": client}
    for _ in range(2):
        results = iqa_dask.score(files, **job)
        assert results.status.values.tolist() == ["ok", "partial", "ok", "ok"]
        assert "picky failed with ZeroDivisionError" in results.reason.values[1]
        assert np.isfinite(results.free_energy).all()
    cure.touch()
    assert set(iqa_dask.score(files, **job).status.values) == {"ok"}


@pytest.mark.slow
def test_a_metric_that_always_fails_stops_the_job_early(files, tmp_path, client):
    for number in range(400):
        (tmp_path / f"images/copy-{number}.png").hardlink_to(files[0])
    two_values = iqa_dask.metric(name="two")(lambda image: {"a": 1, "b": 2})
    with pytest.raises(iqa_dask.UnfinishedError, match=r"any of \d\d images.*declare values=\['a', 'b'\]"):
        iqa_dask.score(tmp_path / "images", metrics=[two_values, "free_energy"], batch_size=10, client=client)
    with pytest.raises(iqa_dask.UnfinishedError, match="any of 4 images"):
        iqa_dask.score(files, metrics=[two_values, "free_energy"], client=client)
    with pytest.raises(iqa_dask.UsageError, match="failed to set up broken, with ZeroDivisionError"):
        iqa_dask.score(
            files, metrics=iqa_dask.metric(name="broken", setup=lambda: 1 / 0)(lambda image: 1), client=client
        )


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        (lambda: [np.mean], "decorate it"),
        (lambda: [iqa_dask.metric(lambda image: 1)], "give name="),
        (lambda: [iqa_dask.metric(name="width")(lambda image: 1)], "uses the name 'width'"),
        (lambda: [iqa_dask.metric(name="three")(lambda a, b, c: 1)], "must take"),
        (lambda: "os.path:getsize", "Unknown metric"),
    ],
)
def test_mistaken_metrics_are_explained(metrics, words, files):
    with pytest.raises(iqa_dask.UsageError, match=words):
        iqa_dask.score(files, metrics=metrics())


@pytest.mark.slow
def test_an_installed_plug_in_runs_on_an_existing_cluster(files, tmp_path, cli):
    (tmp_path / "package").mkdir()
    (tmp_path / "package/our_metrics.py").write_text(PLUGIN)
    (tmp_path / "package/pyproject.toml").write_text(PROJECT)
    install = ["install", "--quiet", "--no-deps", "--target", tmp_path / "site", tmp_path / "package"]
    if subprocess.run([BIN / "uv", "pip", *install, "--python", sys.executable], check=False).returncode:
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    with_it = {"PYTHONPATH": str(tmp_path / "site")}
    assert "redness.channel=0" in finish(start("metrics", **with_it)).out
    with Apart(tmp_path) as cluster:
        cluster.worker("equipped", **with_it)
        command = ["score", "images", "--metrics", "redness", "--set", "redness.channel=2", "--out", "out"]
        finish(start(*command, "--scheduler", cluster.address, **with_it))
        cluster.worker("bare")
        told = finish(start(*command[:-1], "other", "--scheduler", cluster.address, **with_it)).err
    assert "The worker tcp://127.0.0.1:" in told
    assert (told.count("lacks the metric redness"), "It is left out" in told) == (1, True)
    results = iqa_dask.open_results("out")  # in a process that lacks it
    assert (results.redness.values[0], results.redness.version) == (crop(0, 40, 40)[..., 2].mean(), 3)
    assert cli("status", "out", "--json").json["metrics"] == ["redness"]


@pytest.mark.slow
def test_a_list_a_data_frame_and_an_arrow_table_are_manifests(files, tmp_path, client, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, expected = (
        ["images/1.png", "images/0.png", "images/gone.png"],
        [iqa_dask.free_energy(files[at]) for at in (1, 0)],
    )
    frame = pd.DataFrame({"image": map(Path, names), "label": [1, "b", None]}, index=[7, 8, 9])
    for source in (names, tuple(map(Path, names)), frame.image, frame, pa.table({"path": names})):
        results = iqa_dask.score(source, metrics="free_energy", client=client, progress=True)
        assert (results.image.values.tolist(), results.free_energy.values[:2].tolist()) == (names, expected)
        assert "2 of 2 done" in capsys.readouterr().err
    assert iqa_dask.score(frame, metrics="free_energy", client=client).label.values.tolist() == ["1", "b", ""]


@pytest.mark.parametrize(
    ("source", "keywords", "words"),
    [
        ([], {}, "empty"),
        ([np.zeros((8, 8))], {}, "use score_arrays"),
        (pa.table({"url": ["a"]}), {}, "no image column"),
        ("images", {"metric": "photo"}, "did you mean 'metrics'"),
        ("images", {"worker": 2}, "did you mean 'workers'"),
    ],
)
def test_mistaken_sources_and_keywords_are_explained(source, keywords, words):
    with pytest.raises(iqa_dask.UsageError, match=words):
        iqa_dask.score(source, **keywords)
