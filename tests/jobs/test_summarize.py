"""Which setting to use, and the column `poor`."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from pytest import approx

import iqa_dask
from tests.support.pictures import crop, save

QUALITIES = (5, 40, 95)


@pytest.fixture(scope="module")
def library(tmp_path_factory, client):
    """Four masters, of which `d` has no good copy and a damaged one."""
    root = tmp_path_factory.mktemp("library")
    for number, name in enumerate(("a", "b", "sub/c", "d")):
        save(root / f"masters/{name}.png", crop(number, 100 + 10 * number, 128))
        for quality in QUALITIES:
            save(root / f"copies/{name}_q{quality}.jpg", crop(number, 100 + 10 * number, 128), quality=quality)
    (root / "copies/d_q95.jpg").write_bytes((root / "copies/d_q95.jpg").read_bytes()[:900])
    job = {"match": r"(.+)_q(?P<quality>\d+)", "metrics": "gmsd,ssimulacra2", "out": root / "out", "client": client}
    return root, iqa_dask.score(root / "copies", reference=root / "masters", **job).to_dataframe()


def test_each_figure_is_what_pandas_gives(library, cli):
    root, rows = library
    summary = cli("summarize", root / "out", "--by", "quality", "--json").json
    assert list(summary["groups"]) == ["5", "40", "95"]
    for quality, group in summary["groups"].items():
        listed = rows[rows.image.str.endswith(f"_q{quality}.jpg")]
        scored = listed[listed.status == "ok"]
        masters = sum((root / "masters" / name).stat().st_size for name in scored.reference)
        assert (group["count"], group["bytes"], group["poor"]) == (4, listed.bytes.sum(), scored.poor.mean())
        assert group["bits_per_pixel"] == approx(8 * scored.bytes.sum() / (scored.width * scored.height).sum())
        assert group["share_of_masters"] == approx(scored.bytes.sum() / masters)
        for metric, worst in (("ssimulacra2", 0), ("gmsd", 100)):
            figures = [group[metric][name] for name in ("median", "p5", "p95", "worst")]
            assert figures == approx(np.percentile(scored[metric], [50, 5, 95, worst]))
    assert (summary["groups"]["5"]["poor"], summary["groups"]["95"]["poor"], summary["same_masters"]) == (1, 0, False)
    assert (
        "do not cover the same masters, so they may not compare: of 4, 95 has 3" in cli("summarize", root / "out").out
    )


@pytest.mark.parametrize(
    ("keywords", "names"),
    [
        ({"by": "folder"}, [".", "sub"]),
        ({"by": "format"}, ["jpeg"]),
        ({"by": "variant"}, ["*_q5.jpg", "*_q40.jpg", "*_q95.jpg"]),
        ({"by": "Status,poor"}, ["damaged / false", "ok / false", "ok / true"]),
        ({"by": "digit", "match": r"q(?P<digit>\d)\."}, ["5", "(none)"]),
    ],
)
def test_ways_of_grouping(keywords, names, library):
    assert list(iqa_dask.summarize(library[0] / "out", **keywords)["groups"]) == names


def test_a_target_takes_the_smallest_copy_that_passes(library, cli):
    root, rows = library
    best = rows[rows.ssimulacra2 >= 70].sort_values("bytes").groupby("reference").first()
    target = cli("summarize", root / "out", "--target", "ssimulacra2>=70", "--json").json["target"]
    assert {one["reference"]: one["image"] for one in target["choices"]} == {**best.image, "d.png": None}
    assert (target["met"], target["masters"], target["bytes_saved"]) == (
        3,
        4,
        (best.reference_bytes - best.bytes).sum(),
    )
    assert "(none passes)" in cli("summarize", root / "out", "--target", "ssimulacra2>=70").out

    Path("job.toml").write_text(f'command = "summarize"\nsource = "{root}/out"\ntarget = "gmsd<1"\nto = "chosen.csv"')
    assert "4 of 4 masters" in cli("run", "job.toml").out
    with Path("chosen.csv").open() as file:
        assert [row["group"] for row in csv.DictReader(file)] == ["5"] * 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--by", "qualty"], "did you mean 'quality'"),
        (["--target", "80"], "ssimulacra2>=80"),
        (["--target", "fsimc>0.9"], "choose from gmsd, ssimulacra2"),
        (["--to", "chosen.csv"], "--target"),
    ],
)
def test_mistakes_are_named(flags, words, library, cli):
    assert words in cli.refusal("summarize", library[0] / "out", *flags)


def test_every_reader_has_the_jobs_own_rule_for_poor(library, cli, client):
    root, rows = library
    shutil.copytree(root / "out", "out")
    pairing = [root / "copies", "--reference", root / "masters", "--match", r"(.+)_q(?P<quality>\d+)"]
    summary = cli("score", *pairing, "--metrics", "ssimulacra2", "--poor-below", 75, "--out", "out", "--json").json
    wanted = (rows.ssimulacra2 < 75).tolist()
    assert (summary["scored"], summary["poor"]) == (0, sum(wanted))
    assert wanted != rows.poor.tolist()
    for _ in ("from the table", "from the journal"):
        for suffix in ("csv", "jsonl", "parquet"):
            cli("export", "out", "--to", f"table.{suffix}")
        with Path("table.csv").open() as file:
            assert [json.loads(row["poor"]) for row in csv.DictReader(file)] == wanted
        assert [json.loads(line)["poor"] for line in Path("table.jsonl").read_text().splitlines()] == wanted
        assert pq.read_table("table.parquet")["poor"].to_pylist() == wanted
        shutil.rmtree("out/scores.zarr", ignore_errors=True)


def test_what_nothing_judged_has_no_share_of_poor(library, client, tmp_path):
    iqa_dask.score(library[0] / "copies", metrics="free_energy", out=tmp_path / "out", client=client)
    assert iqa_dask.summarize(tmp_path / "out", by="format")["groups"]["jpeg"]["poor"] is None
    with pytest.raises(iqa_dask.UsageError, match="no references"):
        iqa_dask.summarize(tmp_path / "out", target="free_energy<9")
