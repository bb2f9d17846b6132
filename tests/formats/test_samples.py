"""What a release stored must open whole in every later one. The zips beside this file are never rewritten."""

import json
import shutil
from pathlib import Path

import pytest
import xarray
from pytest import approx

import iqa_dask
from tests.formats.sample import COPIES, MASTERS, scores_by_models, upload_images

_FIRST, *_LATER = sorted(Path(__file__).parent.glob("*.zip"))


@pytest.fixture(
    params=[_FIRST, *(pytest.param(file, marks=pytest.mark.slow) for file in _LATER)], ids=lambda file: file.stem
)
def expected(request, tmp_path, cli, server):
    shutil.unpack_archive(request.param, tmp_path)
    upload_images(tmp_path, server)
    return json.loads((tmp_path / "expected.json").read_text())


def first_row(results, expected):
    """Later releases add columns."""
    return {name: results[name].values.tolist()[0] for name in expected["row"]}


def test_results_open_and_their_job_file_resumes_them(expected, cli):
    assert first_row(xarray.open_zarr("results/scores.zarr"), expected) == expected["row"]
    assert first_row(iqa_dask.open_results("results"), expected) == expected["row"]
    assert iqa_dask.open_results("results").poor.values.tolist() == [False, False]
    version = iqa_dask.open_results("results").attrs["iqa_dask_version"]
    shutil.rmtree("results/scores.zarr")
    assert first_row(iqa_dask.open_results("results"), expected) == expected["row"]
    summary = cli("run", "job.toml", "--json").json
    assert summary["counts"] == {"ok": 1, "damaged": 1}
    # JPEG's decoder has changed since the first release, and what it refuses since the second.
    assert summary["scored"] == {"0.1.0": 2, "0.2.0": 1}.get(version, 0)
    assert cli("run", "job.toml", "--json").json["scored"] == 0
    assert first_row(iqa_dask.open_results("results"), expected) == approx(expected["row"])


def test_a_pack_store_is_scored_and_needs_no_packing_again(expected, client):
    results = iqa_dask.score("store", metrics="psnr", client=client)
    assert results.status.values.tolist() == ["ok", "damaged"]
    assert results.psnr.values[0] == approx(expected["row"]["psnr"])
    assert iqa_dask.pack(COPIES, reference=MASTERS, out="store", client=client)["files"] == 0


def test_an_audit_goes_on_from_its_history(expected, client, server):
    server.files.mv(f"{COPIES}/a.jpg", f"{COPIES}/moved.jpg")
    counts = iqa_dask.audit(COPIES, out="audits", client=client)["counts"]
    assert [counts[name] for name in ("moved", "new", "damaged", "newly_damaged")] == [1, 0, 1, 0]
    assert len(list(Path("audits/runs").iterdir())) == 2


@pytest.mark.parametrize("expected", _LATER[1:], ids=lambda file: file.stem, indirect=True)
def test_an_audit_that_has_hashes_keeps_its_scores_and_lists_its_findings(expected, cli):
    assert cli("status", "audits", "--json").json["metrics"] == ["photo"]
    assert cli("list", "audits", "--finding", "damaged").out == f"{COPIES}/b.jpg\n"


@pytest.mark.slow
def test_an_audit_without_inventories_rereads_once_and_remembers_its_keepers(cli, server, tmp_path):
    """Release 0.2.0 stored it. That kept `album/a.jpg` and `b.png`, and listed the only file with a capture time."""
    shutil.unpack_archive(Path(__file__).parent / "with_copies/format-3.zip", tmp_path)
    upload_images(tmp_path, server)

    def waste():
        told = cli("list", "audits", "--finding", "duplicate,near_duplicate")
        return [line.removeprefix(f"{COPIES}/") for line in told.out.splitlines()], told.err

    names, warning = waste()
    assert (names, "audit the archive again" in warning) == (["other/b.png"], True)
    server.files.mv(f"{COPIES}/other/b.png", f"{COPIES}/0.png")  # which would win by its name
    first, second = (cli("audit", COPIES, "--out", "audits", "--json") for _ in range(2))
    assert ("once more" in first.err, "once more" in second.err, second.json["counts"]["scored"]) == (True, False, 0)
    assert [first.json["counts"][name] for name in ("changed", "damaged", "newly_damaged", "conflicting")] == [
        0,
        1,
        0,
        2,
    ]
    assert waste() == (["0.png", "album/a.jpg"], "")


@pytest.mark.slow
def test_an_audit_with_inventories_keeps_its_findings(cli, server, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "with_copies/format-4.zip", tmp_path)
    upload_images(tmp_path, server)
    assert cli("list", "audits", "--finding", "near_duplicate").out == f"{COPIES}/album/a.jpg\n"
    counts = cli("audit", COPIES, "--out", "audits", "--json").json["counts"]
    assert [counts[name] for name in ("changed", "duplicate", "near_duplicate", "conflicting")] == [0, 1, 1, 2]


@pytest.mark.slow
def test_an_audit_with_tags_and_other_files_hashes_no_video_again_and_knows_rot(cli, server, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "with_copies/format-5.zip", tmp_path)
    bucket = upload_images(tmp_path, server)
    audit = "audit", COPIES, "--out", "audits", "--other-files", "--json"
    assert "to hash" not in (night := cli(*audit)).err
    assert [night.json["counts"][name] for name in ("changed", "worse", "other_files", "duplicate")] == [0, 0, 1, 1]
    bucket.write("copies/film.mov", bucket.read("copies/film.mov")[:-1] + b"!")
    assert cli(*audit).json["counts"]["corrupted"] == 1


@pytest.mark.slow
def test_decisions_receipts_a_quarantine_and_a_data_set_open(cli, server, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "with_copies/format-6.zip", tmp_path)
    bucket = upload_images(tmp_path, server)
    assert cli("list", "audits", "--finding", "duplicate").out == f"{COPIES}/a.png\n{COPIES}/c.png\n"
    assert "another --out" in cli.refusal("filter", "audits", "--out", "clean")
    counts = cli("audit", COPIES, "--out", "audits", "--json").json["counts"]
    assert [counts[name] for name in ("scored", "quarantined", "lost", "duplicate")] == [0, 1, 0, 2]
    cli("restore", "aside")
    assert "copies/rejected.png" in bucket.names("")


def test_models_give_the_same_scores(expected, cli):
    assert scores_by_models() == approx(expected["models"], rel=5e-3)  # SSS's near-ties differ between processors
    pair = [f"{MASTERS}/a.png", f"{COPIES}/a.jpg", "--metrics", "psnr", "--calibration", "calibration.npz", "--json"]
    assert 0 <= cli("compare", *pair).json["calibrated"]["psnr"] <= 100


@pytest.mark.parametrize(
    ("marker", "command"),
    [
        ("results/iqa-dask.json", "status results"),
        ("results/iqa-dask.json", "run job.toml"),
        ("store/iqa-dask.json", "score store --out new"),
        ("store/iqa-dask.json", f"pack {COPIES} --out store"),
        ("audits/latest/summary.json", f"audit {COPIES} --out audits"),
    ],
)
def test_a_newer_format_is_refused_and_left_alone(marker, command, expected, cli, tmp_path):
    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file() and "lease" not in file.parts}

    Path(marker).write_text(json.dumps(json.loads(Path(marker).read_text()) | {"format_version": 99}))
    before = contents()
    assert "upgrade" in cli.refusal(*command.split())
    assert contents() == before
