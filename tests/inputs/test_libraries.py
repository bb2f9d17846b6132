"""What real libraries write, we read as they do; and what we export, they read alike. Each case has a seed."""

import hashlib
import io
import json
import random
import tarfile
import zipfile

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray

import iqa_dask
from tests.support.pictures import crop, encoded
from tests.support.shards import indexed, write_tar

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
WORDS = ["a", "b c", "été", "猫", "x" * 120, "-", "0001", "A", "it's"]


def random_samples(chance):
    """Some have no sidecars, a damaged image, or a blank where a number should be."""
    samples = []
    for number in range(chance.randrange(6, 12)):
        data = encoded(crop(number, 40, 48), "JPEG")
        sample = {"__key__": "/".join(chance.choices(WORDS, k=chance.randrange(1, 3))) + str(number)}
        sample[chance.choice(["jpg", "JPG", "left.jpg"])] = data[:500] if number == 1 else data
        fields = {"w": chance.choice([90, 256, 1000]) if number != 2 else "", "id": chance.getrandbits(63) | 1}
        if number != 3:
            sample[chance.choice(["json", "JSON"])] = json.dumps(fields).encode()
            sample["txt"] = chance.choice(WORDS).encode()
        samples.append(sample)
    return samples


@pytest.mark.parametrize("seed", range(20))
def test_samples_are_those_that_webdataset_reads(seed, tmp_path):
    from webdataset import tariterators

    file = write_tar(tmp_path / ("a.tar", "a.tar.gz")[seed % 2], random_samples(random.Random(seed)))
    with file.open("rb") as stream:
        members = ({**member, "__url__": ""} for member in tariterators.tar_file_iterator(stream))
        theirs = list(tariterators.group_by_keys(members))
    ours = indexed(file, carried=("w", "id", "txt"))
    assert [one.key for one in ours] == [sample["__key__"] for sample in theirs]
    for one, sample in zip(ours, theirs, strict=True):
        assert one.image.size == len(sample.get("jpg") or sample["left.jpg"])
        assert one.fields == (json.loads(sample["json"]) | {"txt": sample["txt"].decode()} if "txt" in sample else {})


@pytest.mark.parametrize("seed", SEEDS)
def test_members_in_any_order_are_those_that_tarfile_and_zipfile_read(seed, tmp_path, client):
    chance = random.Random(seed)
    samples = random_samples(chance)
    members = [(f"{one['__key__']}.{end}", data) for one in samples for end, data in one.items() if end != "__key__"]
    chance.shuffle(members)
    form, packing = chance.choice([tarfile.GNU_FORMAT, tarfile.PAX_FORMAT]), chance.choice(["", ".gz", ".xz"])
    with (
        tarfile.open(tmp_path / f"a.tar{packing}", f"w:{packing[1:]}", format=form, pax_headers={"a": "b"}) as tar,
        zipfile.ZipFile(tmp_path / "b.zip", "w", chance.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])) as archive,
    ):
        for name, data in members:
            (info := tarfile.TarInfo(name)).size = len(data)
            tar.addfile(info, io.BytesIO(data))
            archive.writestr(name, data)
    results = iqa_dask.score(tmp_path, open_archives=True, carry="txt", metrics="free_energy", client=client)
    assert len(results.row) == 2 * len(samples)
    with tarfile.open(tmp_path / f"a.tar{packing}") as tar, zipfile.ZipFile(tmp_path / "b.zip") as archive:
        for row in results.to_dataframe().itertuples():
            read = archive.read if row.shard == "b.zip" else lambda name: tar.extractfile(name).read()
            assert hashlib.sha256(read(row.image.partition("::")[2])).hexdigest() == row.sha256
            assert row.txt == (read(f"{row.key}.txt").decode() if f"{row.key}.txt" in archive.namelist() else "")


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=pytest.mark.slow) for seed in range(6)])
def test_rows_are_those_that_datasets_reads(seed, tmp_path, cli):
    import datasets

    chance, numbers = random.Random(seed), iter(range(100))

    def image():
        return {"bytes": encoded(crop(next(numbers), 40, 48), chance.choice(["JPEG", "PNG"])), "path": None}

    has_lists = seed % 2
    cells = [[image() for _ in range(chance.randrange(1, 4))] if has_lists else image() for _ in range(7)]
    plain = {"id": [None, *(chance.getrandbits(63) for _ in range(6))], "good": [True, None, *[False] * 5]}
    feature = [datasets.Image(decode=False)] if has_lists else datasets.Image(decode=False)
    written = datasets.Dataset.from_dict({"pictures": cells} | plain).cast_column("pictures", feature)
    written.to_parquet(tmp_path / "a.parquet", batch_size=chance.randrange(1, 5))
    cli("score", "a.parquet", "--metrics", "free_energy", "--out", "out")
    cli("export", "out", "--to", "out.parquet")
    theirs = [
        {"sha256": hashlib.sha256(one["bytes"]).hexdigest(), "key": str(number), "id": row["id"], "good": row["good"]}
        for number, row in enumerate(datasets.Dataset.from_parquet("a.parquet", cache_dir=tmp_path / "cache"))
        for one in (row["pictures"] if has_lists else [row["pictures"]])
    ]
    assert pq.read_table("out.parquet", columns=list(theirs[0])).to_pylist() == theirs


@pytest.mark.filterwarnings("ignore")  # xarray's and zarr's, on what is not in the specification
@pytest.mark.parametrize("seed", [*SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 12))])
def test_values_are_those_that_xarray_reads(seed, tmp_path, client):
    chance = random.Random(seed)
    pixels = np.stack([crop(number, 32, 32) for number in range(5)]).clip(1, 254) / 255
    of_pixels = [
        {"dtype": "uint8", "scale_factor": 1 / 255, "_FillValue": 255},
        {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -32768},
        {"dtype": "float32", "_FillValue": -1.0},
    ]
    of_opinions = [
        {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1},
        {"dtype": "uint8", "scale_factor": 0.5, "add_offset": -3, "_FillValue": 0},
        {"dtype": "float32", "_FillValue": -9999.0},
        {"dtype": "float64", "missing_value": -1.0, "_FillValue": None},
        {"dtype": "int8", "_Unsigned": "true", "scale_factor": 0.025, "_FillValue": -1},
    ]
    dimensions = "n", "y", "x", "channel"
    store = xarray.Dataset(
        {"reference": (dimensions, pixels), "distorted": (dimensions, pixels**2), "mos": ("n", [3.5, 0, np.nan, 5, 1])},
        {"n": list("abcde"), "taken": ("n", pd.date_range("2020-01-01", periods=5)), "good": ("n", [True] * 5)},
    )
    encoding = {"reference": chance.choice(of_pixels), "distorted": chance.choice(of_pixels)}
    store.to_zarr(tmp_path / "a.zarr", encoding=encoding | {"mos": of_opinions[seed % 5]}, zarr_format=2 + seed % 2)
    theirs = xarray.open_zarr(tmp_path / "a.zarr").load()
    tiles = {"tile_above": 500} if seed % 3 == 2 else {}
    ours = iqa_dask.score(tmp_path / "a.zarr", metrics="psnr", data_range=1, client=client, **tiles)
    np.testing.assert_allclose(ours.opinion, theirs.mos, rtol=1e-6)
    expected = [iqa_dask.psnr(*pair, data_range=1) for pair in zip(theirs.reference, theirs.distorted, strict=True)]
    np.testing.assert_allclose(ours.psnr, expected, rtol=1e-6)
    assert (pd.to_datetime(ours.taken.values) == theirs.taken.values).all()
    assert ours.good.values.tolist() == [True] * 5


def test_pixels_that_a_store_marks_as_absent_are_not_scored(tmp_path, client):
    pixels = np.stack([crop(number, 32, 32) for number in range(2)]).clip(0, 254).astype(float)
    pixels[1, 0, 0] = np.nan
    store = xarray.Dataset({"distorted": (("n", "y", "x", "channel"), pixels)})
    encoding = {"distorted": {"dtype": "uint8", "_FillValue": 255}}
    store.to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    results = iqa_dask.score(tmp_path / "a.zarr", metrics="free_energy", client=client)
    assert results.status.values.tolist() == ["ok", "unsupported"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_duckdb_polars_and_pandas_read_an_export_alike(seed, tmp_path, cli):
    import polars

    samples = random_samples(random.Random(seed))
    for name, some in (("0", samples[:2]), ("1", samples[2:4]), ("2", samples[4:])):
        write_tar(tmp_path / f"{name}.tar", some)
    cli("score", "*.tar", "--metrics", "free_energy", "--carry", "w,id", "--out", "out")
    fields = [json.loads(sample.get("json") or sample.get("JSON") or "{}") for sample in samples]
    is_wide = [number != 1 and (one.get("w") or 0) >= 256 for number, one in enumerate(fields)]
    expected = [one["id"] for one, is_kept in zip(fields, is_wide, strict=True) if is_kept]
    readers = {
        "parquet": (polars.read_parquet, pd.read_parquet),
        "csv": (polars.read_csv, pd.read_csv),
        "jsonl": (polars.read_ndjson, lambda file, **how: pd.read_json(file, lines=True, engine="pyarrow", **how)),
    }
    for ending, (by_polars, by_pandas) in readers.items():
        cli("export", "out", "--to", file := f"all.{ending}")
        condition = "free_energy >= 0 AND w >= 256"
        assert [row[0] for row in duckdb.sql(f"SELECT id FROM '{file}' WHERE {condition}").fetchall()] == expected
        assert by_polars(file).filter(polars.sql_expr(condition))["id"].to_list() == expected
        frame = by_pandas(file, dtype_backend="pyarrow")
        assert frame[((frame.free_energy >= 0) & (frame.w >= 256)).fillna(False)].id.tolist() == expected
    cli("export", "out", "--to", "kept.parquet", "--where", "free_energy>=0,w>=256")
    assert pq.read_table("kept.parquet")["id"].to_pylist() == expected
