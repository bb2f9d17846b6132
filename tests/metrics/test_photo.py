import numpy as np
import pytest
from PIL import Image
from pytest import approx

import iqa_dask
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.photo import VIEW, Photo
from iqa_dask.metrics.picture import Picture
from tests.support.cases import image
from tests.support.pictures import as_bytes, blurred, compressed, encoded, noisy, scaled

POOR = Photo().poor_below


def overexposed(pixels):
    """So that two thirds of it clip, however dark it is."""
    return as_bytes((pixels + 20.0) * 255 / (np.percentile(pixels.mean(axis=2), 33) + 20))


FAULTS = {
    "blurred": lambda pixels: blurred(pixels, 3),
    "noisy": lambda pixels: noisy(pixels, 30),
    "too dark": lambda pixels: as_bytes(pixels * 0.15),
    "blown out": overexposed,
    "heavily compressed": lambda pixels: compressed(pixels, 8),
    "low resolution": lambda pixels: scaled(pixels, 128, 128),
}


def judged(pixels):
    return Photo().score(picture := Picture(pixels), picture)


def of_file(data):
    return judged(Opened(data, Rules()).pixels(VIEW))


@pytest.fixture(scope="module")
def gb82(data):
    return {
        file.name.partition("-")[0]: np.array(Image.open(file).convert("RGB"))
        for file in sorted(data.glob("gb82/*.png"))
    }


@pytest.mark.parametrize("cause", FAULTS)
def test_a_plain_fault_is_named(cause):
    value, causes, _ = judged(FAULTS[cause](image("astronaut")))
    assert value < POOR < iqa_dask.photo(image("astronaut"))
    assert causes.split(", ")[0] == cause


@pytest.mark.parametrize("cause", FAULTS)
def test_plain_faults_are_named_across_gb82(cause, gb82):
    missed = [name for name, pixels in gb82.items() if cause not in judged(FAULTS[cause](pixels)).note]
    assert len(missed) <= 2, missed


def test_night_fog_and_shallow_focus_are_not_faults(gb82):
    assert {"night", "rain", "haze", "bulb", "sumac"} <= gb82.keys()
    assert [name for name, pixels in gb82.items() if judged(pixels).value < POOR] == []


@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 255, 255), (128, 128, 128), (20, 60, 200)])
@pytest.mark.parametrize("noise", [0, 3])
def test_blank_frames_are_called_blank(colour, noise):
    assert judged(noisy(np.full((600, 800, 3), colour), noise))[:2] == (0, "blank")


def test_2_and_48_megapixels_score_alike_from_arrays_and_from_files():
    small, large = (scaled(image("coffee"), width, width * 2 // 3) for width in (1740, 8490))
    scores = [
        iqa_dask.photo(small),
        iqa_dask.photo(large),
        *(of_file(encoded(one, "JPEG", quality=92)).value for one in (small, large)),
    ]
    assert scores == approx([scores[0]] * 4, abs=3)


def test_heavy_compression_is_seen_through_scaled_decoding_and_rotation():
    large = scaled(image("coffee"), 3001, 2003)
    assert "heavily compressed" in of_file(encoded(large, "JPEG", quality=4)).note
    assert "heavily compressed" in judged(np.rot90(compressed(image("chelsea"), 8))).note


def test_cross_validation_on_real_photographs(data, client, tmp_path):
    card = iqa_dask.train(
        "photo", data / "biq2021/photos.csv", out=tmp_path / "photo.npz", opinion_range=(0, 1), client=client
    )
    assert card["images"] == 2200
    assert card["cross_validated"]["srcc"] >= 0.74
    assert card["poor"]["auc"] >= 0.92
    assert iqa_dask.photo(image("coffee"), model=tmp_path / "photo.npz") == approx(
        iqa_dask.photo(image("coffee")), abs=0.5
    )
