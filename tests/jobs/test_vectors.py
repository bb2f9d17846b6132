"""Metrics that give a vector, and jobs with very many metrics."""

import csv
import json

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray

import iqa_dask
from tests.support.pictures import crop, save

NAMES = ["0.png", "1.png", "2.png", "damaged.png"]


def histogram_of(image):
    return np.bincount(image.ravel() // 4, minlength=64)


@pytest.fixture
def histogram():
    @iqa_dask.metric(size=64, version=1)
    def histogram(image):
        return np.bincount(image.ravel() // 4, minlength=64) if image.shape[1] != 41 else [1, 2]

    return histogram


@pytest.fixture
def images(tmp_path):
    for number in range(3):
        save(tmp_path / f"images/{number}.png", crop(number, 40, 40 + number))
    (tmp_path / "images/damaged.png").write_bytes(b"")
    return tmp_path / "images"


def expected():
    absent = np.full(64, np.nan)
    return np.array([histogram_of(crop(0, 40, 40)), absent, histogram_of(crop(2, 40, 42)), absent])


def test_a_vector_is_one_variable_and_a_list_in_exports(histogram, images, cli, client):
    job = {"metrics": [histogram, "free_energy"], "out": "out", "client": client}
    for results in (iqa_dask.score(images, **job), iqa_dask.open_results("out"), xarray.open_zarr("out/scores.zarr")):
        assert results.histogram.dims == ("row", "histogram_dim")
        np.testing.assert_array_equal(results.histogram.values, expected())
        assert results.status.values.tolist() == ["ok", "partial", "ok", "damaged"]
    assert "returns the shape (2,), but declares size=64" in results.reason.values[1]

    lists = [None if np.isnan(row).all() else row.tolist() for row in expected()]
    for ending in ("parquet", "jsonl", "csv"):
        cli("export", "out", "--to", f"table.{ending}")
    assert pq.read_table("table.parquet")["histogram"].to_pylist() == lists
    assert [row[0] for row in duckdb.sql("SELECT histogram FROM 'table.parquet'").fetchall()] == lists
    assert [json.loads(line)["histogram"] for line in (images.parent / "table.jsonl").open()] == lists
    assert "histogram" not in next(csv.reader((images.parent / "table.csv").open()))

    assert list(cli("summarize", "out", "--by", "format", "--json").json["metrics"]) == ["free_energy"]
    assert "is a vector" in cli.refusal("export", "out", "--to", "-", "--where", "histogram>1")
    assert "is a vector" in cli.refusal("summarize", "out", "--by", "histogram")
    with pytest.raises(iqa_dask.UsageError, match="Unknown --fail-on"):
        iqa_dask.score(images, fail_on="histogram>1", **job)


def test_a_vector_alone_makes_a_job_that_resumes_and_has_a_report(histogram, images, cli, client):
    done = []
    job = {"metrics": histogram, "out": "out", "client": client, "progress": lambda count, total: done.append(total)}
    for _ in range(2):
        results = iqa_dask.score(images, report="page.html", **job)
        np.testing.assert_array_equal(results.histogram.values, expected())
    assert (done[0], done[-1], results.poor.values.any()) == (4, 1, False)  # only the row that raised is tried again
    assert cli("status", "out", "--json").json["metrics"] == ["histogram"]
    assert "no score to compare" in cli.refusal("summarize", "out")


@pytest.mark.parametrize("tile_above", [10**8, 500])
def test_vectors_of_arrays(tile_above, histogram):
    stack = np.stack([crop(number, 40, 40) for number in range(3)])
    results = iqa_dask.score_arrays(None, stack, [histogram, "free_energy"], tile_above=tile_above).compute()
    np.testing.assert_array_equal(results.histogram.values, list(map(histogram_of, stack)))


def test_mistakes_with_vectors_are_explained(images, client):
    with pytest.raises(iqa_dask.UsageError, match="size= takes"):
        iqa_dask.metric(size=0)
    with pytest.raises(iqa_dask.UnfinishedError, match="declare size=3"):
        iqa_dask.score(images, metrics=iqa_dask.metric(name="mean")(lambda image: image.mean((0, 1))), client=client)


@pytest.mark.slow
def test_long_vectors_keep_their_rows_across_slices(tmp_path, client):
    count, size = 300, 40_000
    for number in range(count):
        save(tmp_path / f"images/{number:03}.png", np.full((1 + number, 1), 7, np.uint8))
    ramp = iqa_dask.metric(name="ramp", size=size)(lambda image: len(image) + np.arange(size))
    iqa_dask.score(tmp_path / "images", metrics=ramp, out=tmp_path / "out", client=client)
    stored = xarray.open_zarr(tmp_path / "out/scores.zarr")
    assert len(stored.ramp.chunks[0]) > 2
    for results in (stored, iqa_dask.open_results(tmp_path / "out")):
        np.testing.assert_array_equal(results.ramp.values, np.arange(1, count + 1)[:, None] + np.arange(size))
        assert results.height.values.tolist() == list(range(1, count + 1))


@pytest.mark.slow
def test_a_job_takes_more_metrics_than_an_integer_has_bits(images, tmp_path, client):
    def levels(count):
        names = [f"n{number}" for number in range(count)]
        function = iqa_dask.metric(name="level", values=names, version=1)
        return function(lambda image: {f"n{number}": image.shape[1] + number for number in range(count)})

    for count in (2, 70):
        results = iqa_dask.score(images, metrics=levels(count), out=tmp_path / "out", client=client)
    assert [results[f"level_n{number}"].values[2] for number in range(70)] == list(range(42, 112))
