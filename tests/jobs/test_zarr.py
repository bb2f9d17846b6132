"""Pack stores, pixel arrays and tiles."""

import dask
import numpy as np
import pytest
import xarray
import zarr
from distributed import get_task_stream
from pytest import approx

import iqa_dask
from iqa_dask.metrics.registry import METRICS
from tests.support.cases import image
from tests.support.pictures import column, compressed, crop, noisy, pairing, save, write_rated

REFERENCES = np.stack([crop(number, 48, 64) for number in range(6)])
COPIES = noisy(REFERENCES, 9)
PSNR = list(map(iqa_dask.psnr, REFERENCES, COPIES))


def write_arrays(store, chunks, reference=REFERENCES, distorted=COPIES, **options):
    for name, pixels in (("reference", reference), ("distorted", distorted)):
        zarr.open_group(store, mode="a", **options).create_array(name, data=pixels, chunks=chunks)
    return store


@pytest.mark.slow
def test_a_pack_store_scores_like_its_files_and_keeps_their_columns(tmp_path, cli, client):
    manifest = write_rated(tmp_path / "in")
    assert cli("pack", manifest, "--out", "store", "--dry-run", "--json").json["done"] == 0
    assert cli("pack", manifest, "--out", "store", "--json").json["files"] == 36 + 6
    assert cli("pack", manifest, "--out", "store", "--dry-run", "--json").json["done"] == 36
    index = xarray.open_zarr("store").load()
    assert (index.sizes, index.attrs["format_version"], len(index.image_sha256[0].item())) == ({"row": 36}, 1, 64)
    loose, packed = (iqa_dask.score(source, metrics="ssim", client=client) for source in (manifest, "store"))
    assert packed.equals(loose)
    assert packed.opinion.attrs == {"direction": "higher"}
    assert cli("train", "sff", "store", "--out", "model.npz", "--json").json["images"] == 36
    assert cli("audit", "store", "--out", "audits", "--json").json["counts"]["total"] == 36


@pytest.mark.slow
def test_packing_again_adds_and_replaces(pairs, cli):
    def pack():
        return cli("pack", *pairing(pairs), "--out", "store", "--json").json

    assert [pack()["files"], pack()["files"]] == [9, 0]
    cli("score", "store", "--metrics", "psnr", "--out", "out")
    save(pairs / "copies/a_q50.jpg", crop(0))
    save(pairs / "copies/b_q20.jpg", crop(1), quality=99)
    (pairs / "copies/a_q20.jpg").unlink()
    assert pack().items() >= {"total": 7, "files": 2}.items()
    assert cli("score", "store", "--metrics", "psnr", "--out", "out", "--json").json["scored"] == 2
    scores = column(iqa_dask.open_results("out"), "psnr")
    assert scores["b_q20.jpg"] > scores["b_q80.jpg"]


@pytest.mark.slow
def test_a_pack_store_on_s3_is_small_and_takes_few_requests(tmp_path, bucket, proxy, client):
    for number in range(60):
        save(tmp_path / f"{number}.png", crop(number))
    iqa_dask.pack(tmp_path, out=bucket / "store", client=client)
    assert bucket.files.du(bucket / "store") <= 1.05 * sum(file.stat().st_size for file in tmp_path.iterdir())
    results = iqa_dask.score(bucket / "store", metrics="free_energy", source_options=proxy.options, client=client)
    assert set(results.status.values) == {"ok"}
    assert len(proxy.gets("bytes/c/")) <= 6


@pytest.mark.parametrize("harm", ["missing", "corrupt"])
@pytest.mark.slow
def test_a_bad_chunk_gives_damaged_rows_until_it_is_packed_again(harm, pairs, cli):
    cli("pack", *pairing(pairs), "--out", "store")
    chunk = pairs / "store/data/bytes/c/0"
    content = bytearray(chunk.read_bytes())
    content[5000] ^= 1
    chunk.unlink() if harm == "missing" else chunk.write_bytes(content)
    job = ["score", "store", "--metrics", "psnr", "--out", "out", "--json"]
    assert cli(*job, code=1).json["counts"] == {"damaged": 6}
    chunk.unlink(missing_ok=True)
    cli("pack", *pairing(pairs), "--out", "store")
    assert cli(*job).json["counts"] == {"ok": 6}


@pytest.mark.slow
def test_an_interrupted_pack_keeps_its_finished_segments(tmp_path, client):
    for number in range(36):
        save(tmp_path / f"in/{number:02}.png", crop(number, 20, 20))
    for number in range(3):
        save(tmp_path / f"in/large{number}.bmp", np.full((1500, 1500, 3), number, np.uint8))

    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        iqa_dask.pack(tmp_path / "in", out=tmp_path / "store", client=client, progress=stop)
    with pytest.raises(iqa_dask.UsageError, match="not fully packed"):
        iqa_dask.score(tmp_path / "store")
    assert iqa_dask.pack(tmp_path / "in", out=tmp_path / "store", client=client)["files"] < 39
    loose, packed = (iqa_dask.score(tmp_path / name, metrics="free_energy", client=client) for name in ("in", "store"))
    assert packed.equals(loose)


@pytest.mark.parametrize(("chunks", "version"), [((1, 48, 64, 3), 3), ((4, 20, 30, 1), 3), ((6, 48, 64, 3), 2)])
@pytest.mark.slow
def test_pixel_arrays_however_they_are_chunked(chunks, version, tmp_path, client):
    store = write_arrays(tmp_path / "pixels", chunks, zarr_format=version)
    assert column(iqa_dask.score(store, metrics="psnr", client=client), "psnr") == dict(
        zip("012345", PSNR, strict=True)
    )
    iqa_dask.pack(store, out=tmp_path / "packed", client=client)
    assert iqa_dask.score(tmp_path / "packed", metrics="psnr", client=client).psnr.values.tolist() == PSNR


def test_pixel_arrays_from_xarray_with_names_floats_and_a_missing_chunk(tmp_path, cli):
    dimensions = ("name", "y", "x", "band")
    pixels = xarray.Dataset(
        {"reference": (dimensions, REFERENCES / 255), "distorted": (dimensions, COPIES / 255)},
        {"name": np.array(list("abcdef"), object)},
    )
    pixels.chunk(name=2).to_zarr("pixels", consolidated=False, compute=False)
    pixels.to_zarr("pixels", mode="r+", consolidated=False)
    job = ["score", "pixels", "--metrics", "psnr", "--out", "out"]
    assert "--data-range" in cli.refusal(*job)
    (tmp_path / "pixels/distorted/c/2/0/0/0").unlink()
    cli(*job, "--data-range", 1)
    results = iqa_dask.open_results("out")
    assert column(results, "status") == dict(zip("abcdef", ["ok"] * 4 + ["damaged"] * 2, strict=True))
    assert results.psnr.values[:4].tolist() == PSNR[:4]


def test_each_chunk_of_pixels_is_read_once(tmp_path, bucket, proxy, client):
    bucket.upload(write_arrays(tmp_path, (3, 24, 64, 3)), "pixels/")
    iqa_dask.score(bucket / "pixels", metrics="psnr", source_options=proxy.options, client=client)
    assert len(proxy.gets("/c/")) == len(set(proxy.gets("/c/"))) == 8


def test_score_arrays_is_lazy_and_keeps_coordinates(client):
    reference, distorted = (
        xarray.DataArray(pixels, {"frame": list("abcdef")}, ("frame", "y", "x", "band")).chunk(frame=size, y=20)
        for pixels, size in ((REFERENCES, 4), (COPIES, 3))
    )
    with dask.config.set(scheduler=lambda *arguments, **keywords: pytest.fail("computed early")):
        scores = iqa_dask.score_arrays(reference, distorted, metrics=["psnr", "ms_ssim"])
    scores = scores.compute(scheduler=client)
    assert scores.psnr.sel(frame=list("abcdef")).values.tolist() == PSNR
    assert np.isnan(scores.ms_ssim).all()
    assert "161" in scores.reason[0].item()
    with pytest.raises(iqa_dask.UsageError, match="data_range"):
        iqa_dask.score_arrays(reference / 255, distorted / 255)


@pytest.fixture(scope="module")
def large():
    reference = image("mosaic640")[:, :690]
    reference = np.concatenate([reference, reference[:263]])
    copy = compressed(reference, 25)
    return (
        reference,
        copy,
        {
            name: getattr(iqa_dask, name)(*(reference, copy)[not kind.about.needs_reference :])
            for name, kind in METRICS.items()
        },
    )


@pytest.mark.parametrize("form", ["files", "arrays on s3", "lazy"])
@pytest.mark.slow
def test_tiled_scores_equal_whole_ones(form, large, tmp_path, client, request):
    reference, copy, whole = large
    common = {"metrics": list(METRICS), "tile_above": 600_000}
    with get_task_stream(client) as stream:
        if form == "files":
            results = iqa_dask.score(
                save(tmp_path / "b.bmp", copy), reference=save(tmp_path / "a.bmp", reference), client=client, **common
            )
        elif form == "lazy":
            results = iqa_dask.score_arrays(reference[None], copy[None], **common).compute(scheduler=client)
        else:
            bucket = request.getfixturevalue("bucket").upload(
                write_arrays(tmp_path, (1, 200, 400, 3), reference[None], copy[None])
            )
            results = iqa_dask.score((bucket / "").rstrip("/"), client=client, **common)
    for name in METRICS:
        assert results[name].values[0] == approx(whole[name], rel=1e-6), name
    tiles = [task["worker"] for task in stream.data if "measure" in str(task["key"])]
    assert (len(tiles) >= 4, len(set(tiles))) == (True, 2)


def test_tiles_share_a_dictionary_learned_from_the_whole_reference(large, tmp_path, client):
    files = save(tmp_path / "a.bmp", large[0]), save(tmp_path / "b.bmp", large[1])
    results = iqa_dask.score(
        files[1],
        reference=files[0],
        metrics="sss",
        options={"sss.dictionary": "reference"},
        tile_above=600_000,
        client=client,
    )
    assert results.sss.item() == approx(iqa_dask.sss(*large[:2], dictionary="reference"), rel=1e-6)
