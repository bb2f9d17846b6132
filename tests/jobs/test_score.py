import csv
import io
import json
import os
import shutil
import zipfile

import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray
from distributed import get_task_stream
from PIL import Image
from pytest import approx

import iqa_dask
from iqa_dask.metrics.registry import METRICS
from tests.audits.archives import rot
from tests.support.pictures import blurred, column, crop, encoded, noisy, pairing, save, scaled

MATCH = r"(.+)_q\d+"


def scored(cli, *arguments):
    return cli("score", *arguments, "--out", "out", "--json").json["scored"]


def test_a_job_gives_the_functions_scores_in_a_table_that_xarray_opens(pairs, cli):
    summary = cli("score", *pairing(pairs), "--metrics", ",".join(METRICS), "--out", "out").out
    table = xarray.open_zarr("out/scores.zarr").load()
    assert table.sizes == {"row": 6, "embedding_dim": 384}
    row = table.isel(row=table.image.values.tolist().index("sub/c_q20.jpg"))
    assert [row[name].item() for name in ("reference", "status", "reason", "width", "height")] == [
        "sub/c.png",
        "ok",
        "",
        192,
        176,
    ]
    pair = crop(2), np.array(Image.open("copies/sub/c_q20.jpg"))
    for name, kind in METRICS.items():
        assert row[name].values.tolist() == approx(
            getattr(iqa_dask, name)(*pair[not kind.about.needs_reference :]), rel=1e-9
        ), name
        assert {"range", "direction", "version", "model_hash"} <= table[name].attrs.keys()
    assert iqa_dask.open_results("out").fsimc.values.tolist() == table.fsimc.values.tolist()
    assert all(words in summary for words in ("median", "Worst", "_q20.jpg", "ok: 6", "opinion"))


@pytest.mark.slow
def test_the_same_scores_from_disk_and_s3_with_any_workers_and_batches(pairs, bucket, client):
    bucket.upload(pairs)
    common = {"match": MATCH, "metrics": "fsimc,sff,sparq,sss,nferm,photo"}
    local = iqa_dask.score(pairs / "copies", reference=pairs / "masters", workers=1, threads=2, **common)
    iqa_dask.score(
        bucket / "copies", reference=bucket / "masters", out=bucket / "out", client=client, batch_size=1, **common
    )
    assert xarray.open_zarr(bucket / "out/scores.zarr").load().equals(local)
    assert iqa_dask.open_results(bucket / "out").equals(local)


@pytest.mark.parametrize("metrics", ["psnr", "psnr,free_energy"])
def test_a_dry_run_names_the_rows_that_the_listing_rules_out_and_never_calls_them_done(pairs, cli, metrics):
    (pairs / "masters/b.png").unlink()
    done = cli("score", *pairing(pairs), "--metrics", metrics, "--out", "out", "--dry-run")
    assert "0 already done, 6 to do" in done.out
    assert "2 images would be unpaired, such as b_q20.jpg" in done.err

    done = cli("score", *pairing(pairs), "--metrics", metrics, "--out", "out", "--dry-run", "--max-bytes", 10)
    assert "0 already done" in done.out
    assert "6 images would be too_large" in done.err


def test_a_rerun_scores_only_what_is_new_changed_or_added(pairs, cli):
    job = [*pairing(pairs), "--metrics", "psnr"]
    assert cli("score", *job, "--out", "out", "--dry-run", "--json").json == {
        "images": 6,
        "done": 0,
        "bytes": sum(file.stat().st_size for file in pairs.rglob("*.*")),
    }
    assert not (pairs / "out").exists()
    assert [scored(cli, *job), scored(cli, *job)] == [6, 0]
    save(pairs / "copies/a_q50.jpg", crop(0))
    save(pairs / "masters/b.png", noisy(crop(1), 3))
    (pairs / "copies/sub/c_q20.jpg").unlink()
    assert cli("score", *job, "--out", "out", "--dry-run", "--json").json["done"] == 3
    assert scored(cli, *job) == 3
    assert "sub/c_q20.jpg" not in iqa_dask.open_results("out").image
    job += ["--metrics", "ssim"]
    assert [scored(cli, *job), scored(cli, *job, "--set", "ssim.downsample=true"), scored(cli, *job)] == [6, 6, 0]
    assert len(list((pairs / "out/journal").iterdir())) == 1


def test_bad_files_are_rows_and_their_cures_work(pairs, cli):
    save(pairs / "copies/orphan_q1.jpg", crop(0))
    save(pairs / "copies/a_q2.png", scaled(crop(0), 384, 352))
    save(pairs / "copies/a_q3.png", crop(0, 100, 190))
    (pairs / "copies/a_q4.jpg").write_bytes(encoded(crop(0), "JPEG")[:2000])
    (pairs / "copies/a_q5.jpg").write_bytes(b"%PDF-1.4")
    for name in ("masters/tiny.png", "copies/tiny_q6.png", "masters/unused.png"):
        save(pairs / name, crop(0, 30, 30))
    job = [*pairing(pairs), "--metrics", "psnr,ms_ssim"]
    assert "unused.png" in cli("score", *job, "--out", "out").err
    results = iqa_dask.open_results("out")
    bad = {image: status for image, status in column(results, "status").items() if status != "ok"}
    assert bad == {
        "orphan_q1.jpg": "unpaired",
        "a_q2.png": "mismatched",
        "a_q3.png": "mismatched",
        "a_q4.jpg": "damaged",
        "a_q5.jpg": "unsupported",
        "tiny_q6.png": "partial",
    }
    assert "384 x 352 but its reference is 192 x 176" in column(results, "reason")["a_q2.png"]
    assert ((results.reason != "") == np.isnan(results.ms_ssim)).all()
    assert [scored(cli, *job), scored(cli, *job, "--resize", "reference")] == [0, 1]
    results = iqa_dask.open_results("out")
    assert (column(results, "psnr")["a_q2.png"], column(results, "status")["a_q3.png"]) == (np.inf, "mismatched")
    assert "Lanczos" in column(results, "notes")["a_q2.png"]


@pytest.mark.parametrize("limit", ["--max-pixels", "--max-bytes"])
@pytest.mark.slow
def test_a_raised_limit_rescues_its_rows(limit, pairs, cli):
    job = [pairs / "masters", "--metrics", "free_energy"]
    assert "No image has a score" in cli("score", *job, "--out", "out", limit, 1000, code=1).err
    assert cli("status", "out", "--json").json["counts"] == {"too_large": 3}
    assert scored(cli, *job) == 3


@pytest.mark.slow
def test_defaults_and_limits(pairs, cli):
    assert list(cli("score", *pairing(pairs), "--out", "out", "--json").json["metrics"]) == [
        "fsimc",
        "sff",
        "ssimulacra2",
    ]
    assert "fsimc<0.99" in cli("score", *pairing(pairs), "--out", "out", "--fail-on", "fsimc<0.99", code=3).err
    cli("score", *pairing(pairs), "--out", "out", "--fail-on", "fsimc<0.5", "--fail-on", "damaged>0")
    assert list(cli("score", "masters/a.png", "--out", "blind", "--json").json["metrics"]) == ["photo", "nferm"]


def test_exports(tmp_path, cli):
    for name in ("=1+1.png", "\x1b[31m[red].png"):
        save(tmp_path / name, crop(0))
    save(tmp_path / "soft.png", blurred(crop(0), 2))
    (tmp_path / "m.csv").write_text(
        "image,reference,../up,status\n=1+1.png,=1+1.png,-1,a\nsoft.png,=1+1.png,2,b\n\x1b[31m[red].png,gone.png,3,c\n"
    )
    shown = cli("score", "m.csv", "--metrics", "psnr,fsimc", "--out", "out").out + cli("status", "out").out
    assert "\x1b" not in shown
    assert shown.count(r"\x1b[31m[red].png") == 2
    assert not list(tmp_path.glob("**/up"))

    rows = list(csv.DictReader(io.StringIO(cli("export", "out", "--to", "-", "--calibrated").out)))
    assert [rows[0][name] for name in ("image", "psnr", "fsimc_calibrated", "__up", "manifest_status")] == [
        "'=1+1.png",
        "inf",
        "100.0",
        "-1",
        "a",
    ]
    assert 20 < float(rows[1]["fsimc_calibrated"]) < 70
    for suffix in ("jsonl", "parquet"):
        cli("export", "out", "--to", f"table.{suffix}")
    first = json.loads((tmp_path / "table.jsonl").read_text().splitlines()[0], parse_constant=pytest.fail)
    assert (first["psnr"], first["notes"]) == (None, "psnr is infinite")
    assert pq.read_table("table.parquet").column_names == list(iqa_dask.open_results("out").data_vars)
    assert ".csv" in cli.refusal("export", "out", "--to", "table.xls")


@pytest.mark.parametrize(
    "harm",
    [
        pytest.param(lambda chunk: chunk.unlink(), id="a chunk is lost"),
        pytest.param(lambda chunk: chunk.write_bytes(bytes(chunk.stat().st_size)), id="a chunk is overwritten"),
        pytest.param(rot, id="a chunk rots under its date"),
        pytest.param(lambda chunk: chunk.unlink() or chunk.symlink_to("gone"), id="a chunk is a dangling link"),
        pytest.param(lambda chunk: shutil.rmtree(chunk.parents[2]), id="all is lost"),
    ],
)
@pytest.mark.slow
def test_the_table_is_rebuilt_from_the_journal(harm, pairs, cli):
    job = [*pairing(pairs), "--metrics", "psnr"]
    scored(cli, *job)
    before = iqa_dask.open_results("out")
    harm(pairs / "out/scores.zarr/psnr/c/0")
    assert iqa_dask.open_results("out").equals(before)
    assert scored(cli, *job) == 0
    assert xarray.open_zarr("out/scores.zarr").load().equals(before)


def test_the_table_is_published_again_only_when_it_would_differ(pairs, cli):
    job, chunk = [*pairing(pairs), "--metrics", "ssimulacra2"], pairs / "out/scores.zarr/poor/c/0"
    scored(cli, *job)
    written = chunk.stat().st_mtime_ns
    scored(cli, *job)
    assert chunk.stat().st_mtime_ns == written
    assert not xarray.open_zarr("out/scores.zarr").poor.values.all()
    assert scored(cli, *job, "--poor-below", "99") == 0
    assert xarray.open_zarr("out/scores.zarr").poor.values.all()


def test_a_reference_that_spans_batches_is_prepared_once_and_spread(tmp_path, client):
    save(tmp_path / "original.png", crop(0))
    for number in range(8):
        save(tmp_path / f"copies/{number}.png", noisy(crop(0), number + 1))
    with get_task_stream(client) as stream:
        iqa_dask.score(
            tmp_path / "copies", reference=tmp_path / "original.png", metrics="sparq", client=client, batch_size=2
        )
    tasks = [(task["key"].partition("-")[0], task["worker"]) for task in stream.data]
    assert [name for name, _ in tasks].count("iqa_dask_prepare_reference") == 1
    assert len({worker for name, worker in tasks if name == "iqa_dask_score_batch"}) == 2


def test_requests_are_few(pairs, bucket, proxy, client):
    bucket.upload(pairs)
    job = {
        "reference": bucket / "masters",
        "match": MATCH,
        "metrics": "psnr",
        "out": pairs / "out",
        "source_options": proxy.options,
    }
    iqa_dask.score(bucket / "copies", client=client, **job)
    assert len(proxy.gets("_q")) == 6
    assert len(proxy.gets("masters/")) == 3
    proxy.requests.clear()
    iqa_dask.score(bucket / "copies", client=client, **job)
    assert not [request for request in proxy.requests if request.path.endswith((".jpg", ".png"))]


def test_any_fsspec_url(pairs, client):
    with zipfile.ZipFile(pairs / "photos.zip", "w") as archive:
        archive.write(pairs / "masters/a.png", "in/a.png")
    results = iqa_dask.score(
        "zip://in", source_options={"fo": os.fspath(pairs / "photos.zip")}, metrics="free_energy", client=client
    )
    assert column(results, "free_energy") == {"a.png": iqa_dask.free_energy(crop(0))}
