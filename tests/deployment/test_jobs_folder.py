"""The files in jobs/, on small data. score-on-slurm.toml runs in test_slurm.py."""

import json
import shutil

import pytest

import iqa_dask
from iqa_dask.models.file import read_model
from tests.support.commands import ROOT
from tests.support.live import write_live
from tests.support.pictures import write_rated

IN_A_BUCKET = ["score-bucket", "pack", "score-packed", "nightly-audit"]
ON_RATINGS = ["score-live", "evaluate-live", "train-nferm"]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """On the shared cluster, which spares each job its start."""

    def run(name, **variables):
        for variable, value in ({"WORK": tmp_path, "DASK_SCHEDULER": cli.scheduler()} | variables).items():
            monkeypatch.setenv(variable, str(value))
        text = (ROOT / f"jobs/{name}.toml").read_text()
        if "train sss" in text:
            text += "blocks = 300\n"  # all of them take minutes
        if "[cluster]" not in text and '"evaluate"' not in text:
            text += '[cluster]\nscheduler = "${DASK_SCHEDULER}"'
        (tmp_path / "job.toml").write_text(text)
        return cli("run", "job.toml", "--json").json

    return run


def test_no_file_is_left_untried():
    assert {file.stem for file in ROOT.glob("jobs/*.toml")} == {*IN_A_BUCKET, *ON_RATINGS, "score-on-slurm"}


@pytest.mark.slow
def test_jobs_in_a_bucket(run, pairs, bucket):
    bucket.upload(pairs).upload(pairs / "masters", "archive/")
    for name in IN_A_BUCKET:
        run(name, BUCKET=bucket.path)
    loose, packed = (iqa_dask.open_results(bucket / name) for name in ("scores", "packed-scores"))
    assert loose.status.values.tolist() == ["ok"] * 6
    assert loose.fsimc.values.tolist() == packed.fsimc.values.tolist()
    assert b"_q20.jpg" in bucket.read("worst-copies.html")
    assert json.loads(bucket.read("audits/latest/summary.json"))["counts"]["total"] == 3


@pytest.mark.slow
def test_jobs_on_ratings(run, tmp_path):
    places = {"LIVE": write_live(tmp_path / "live"), "RATINGS": write_rated(tmp_path / "rated")}
    scored, evaluated, trained = (run(name, **places) for name in ON_RATINGS)
    assert scored["counts"] == {"ok": 12}
    assert evaluated["metrics"]["fsimc"]["srcc"] > 0.8
    assert (tmp_path / "live.html").exists()
    assert trained["images"] == 36


@pytest.mark.slow
def test_the_recipes_of_the_shipped_models(run, tmp_path):
    data = tmp_path / "data"
    write_rated(data / "live", references=3, side=168).rename(data / "live/pairs.csv")
    shutil.copytree(data / "live/noise", data / "gb82")
    rows = (f"{file},{1 - int(file.stem[-1]) / 4}" for file in sorted(data.glob("live/*/*.png")))
    (data / "biq2021").mkdir()
    (data / "biq2021/photos.csv").write_text("\n".join(["image,mos", *rows]))
    for recipe in sorted(ROOT.glob("jobs/models/*.toml")):
        run(f"models/{recipe.stem}", IQA_DASK_DATA=data, MODELS=tmp_path / "models")
    made = sorted(tmp_path.glob("models/*"))
    shipped = {file.name for file in ROOT.glob("iqa_dask/models/*.npz")}
    assert {file.name for file in made} == shipped - {"photo_head.npz"}  # which recipes/ makes
    assert all(read_model(file.read_bytes(), "", file.stem).card["credit"] for file in made)
