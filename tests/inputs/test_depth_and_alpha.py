"""Pictures that use only some of their 16 bits, and transparent ones."""

import imagecodecs
import numpy as np
import pyarrow as pa
import pytest
from pytest import approx

import iqa_dask
from iqa_dask.results.records import migrate
from tests.support import twins
from tests.support.pictures import blurred, column, crop, noisy, save


@pytest.mark.slow
def test_ten_bits_in_sixteen_are_warned_of_and_scored_again_at_their_depth(tmp_path, cli):
    pair = [np.rint(pixels * (1023 / 255)).astype(np.uint16) for pixels in (crop(0), noisy(crop(0), 5))]
    for folder, pixels in zip(("masters", "copies"), pair, strict=True):
        save(tmp_path / folder / "eight.png", crop(1))
        (tmp_path / folder / "ten.png").write_bytes(imagecodecs.png_encode(pixels))
        (tmp_path / folder / "sixteen.png").write_bytes(imagecodecs.png_encode(pixels * 64))
    job = "score", "copies", "--reference", "masters", "--metrics", "psnr", "--out", "out", "--json"
    assert "give --data-range 1023" in cli(*job).err
    assert "give --data-range 1023" in cli("compare", "masters/ten.png", "copies/ten.png", "--metrics", "psnr").err
    assert cli(*job, "--data-range", 1).json["scored"] == 0

    told = cli(*job, "--data-range", 1023)
    results = iqa_dask.open_results("out")
    assert (told.json["scored"], "very dark" in told.err) == (2, False)
    assert column(results, "status") == {"eight.png": "ok", "sixteen.png": "unsupported", "ten.png": "ok"}
    expected = approx(10 * np.log10(1023**2 / np.mean((pair[0] - pair[1].astype(float)) ** 2)), abs=1e-3)
    assert column(results, "psnr")["ten.png"] == expected
    assert iqa_dask.psnr("masters/ten.png", "copies/ten.png", data_range=1023) == expected
    assert cli(*job).json["counts"] == {"ok": 3}


def test_a_shallow_array_is_warned_of(logged):
    iqa_dask.free_energy(crop(0).astype(np.uint16) * 257)
    assert logged.text == ""
    iqa_dask.free_energy(crop(0).astype(np.uint16) * 16)
    assert "data_range=4095" in logged.text


def test_an_earlier_record_of_a_16_bit_file_no_longer_holds():
    records = pa.table({"depends": ["decoder.png=2"] * 2, "notes": ["16-bit samples scaled", None]})
    records = records.cast(pa.schema(dict.fromkeys(records.column_names, pa.large_string())))
    assert migrate(migrate(records))["depends"].to_pylist() == ["decoder.png=2 deep_range=unknown", "decoder.png=2"]


SHAPE = np.where(crop(0)[..., 1:2] > 110, 255, 0).astype(np.uint8)
SOFT = blurred(SHAPE[..., 0], 1)[..., None]
WHITE = np.full((*SHAPE.shape[:2], 3), 255, np.uint8)


def on_grey(pixels, level):
    alpha = pixels[..., 3:] / 255 if pixels.shape[2] == 4 else 1
    return pixels[..., :3] * alpha + 255 * level * (1 - alpha)


@pytest.mark.parametrize(
    ("reference", "copy", "levels"),
    [
        ((WHITE, SHAPE), (WHITE, SOFT), (0.1, 0.9)),
        ((WHITE * 0, SHAPE), (WHITE * 0, SOFT), (0.1, 0.9)),
        ((crop(1), SHAPE), (crop(1),), (0.1, 0.9)),
        ((crop(1),), (crop(1), SHAPE), (0.5,)),
    ],
)
def test_ssimulacra2_takes_the_worse_background(reference, copy, levels):
    pair = np.dstack(reference), np.dstack(copy)
    expected = min(twins.ssimulacra2(*(on_grey(pixels, level) for pixels in pair)) for level in levels)
    assert iqa_dask.ssimulacra2(*pair) == approx(expected, abs=0.02)
    assert expected < 80


def test_alpha_counts_alike_in_jobs_tiles_and_stacks(tmp_path, client):
    pair = np.dstack([WHITE, SHAPE]), np.dstack([WHITE, SOFT])
    for pixels in pair:
        pixels[:120, :, 3] = 255  # so that one tile is opaque
    files = save(tmp_path / "masters/a.png", pair[0]), save(tmp_path / "copies/a.png", pair[1])
    expected = approx(iqa_dask.ssimulacra2(*files), abs=1e-3)
    for tile_above in (10**6, 1000):
        job = iqa_dask.score(files[1], reference=files[0], metrics="ssimulacra2", tile_above=tile_above, client=client)
        stacks = iqa_dask.score_arrays(pair[0][None], pair[1][None], "ssimulacra2", tile_above=tile_above)
        assert (job.ssimulacra2.item(), stacks.ssimulacra2.values.item()) == (expected, expected)
    assert job.ssimulacra2.item() < 90
