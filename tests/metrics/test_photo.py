"""Both models of `photo`."""

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from scipy.ndimage import uniform_filter1d
from skimage import data as samples

import iqa_dask
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from iqa_dask.stats.correlation import spearman
from tests.support.cases import image
from tests.support.pictures import as_bytes, blurred, column, compressed, crop, encoded, noisy, save, scaled


def overexposed(pixels):
    """So that two thirds of it clip, however dark it is."""
    return as_bytes((pixels + 20.0) * 255 / (np.percentile(pixels.mean(axis=2), 33) + 20))


FAULTS = {
    "blurred": lambda pixels: blurred(pixels, 3),
    "noisy": lambda pixels: noisy(pixels, 30),
    "too dark": lambda pixels: as_bytes(pixels * 0.15),
    "blown out": overexposed,
    "heavily compressed": lambda pixels: compressed(pixels, 8),
}
OF_ONE_MODEL = {
    True: {"shaken": lambda pixels: uniform_filter1d(pixels, 15, axis=1)},
    False: {"low resolution": lambda pixels: scaled(pixels, 128, 128)},
}


@pytest.fixture(params=[True, False], ids=["network", "hand-made"])
def metric(request):
    if request.param:
        request.getfixturevalue("weights")
    return Photo(network=request.param)


def judged(metric, pixels):
    return metric.score(picture := Picture(pixels), picture)


def of_file(metric, data):
    return metric.score(picture := Opened(data, Rules()).picture(metric.info.view), picture)


@pytest.fixture(scope="module")
def gb82(data):
    return {
        file.name.partition("-")[0]: np.array(Image.open(file).convert("RGB"))
        for file in sorted(data.glob("gb82/*.png"))
    }


def test_a_plain_fault_is_named(metric):
    assert judged(metric, image("astronaut")).value > metric.poor_below
    for cause, spoil in (FAULTS | OF_ONE_MODEL[metric.network]).items():
        score = judged(metric, spoil(image("astronaut")))
        assert (score.value < metric.poor_below, score.note.split(", ")[0]) == (True, cause)


def test_plain_faults_are_named_across_gb82(metric, gb82):
    for cause, spoil in (FAULTS | OF_ONE_MODEL[metric.network]).items():
        missed = [name for name, pixels in gb82.items() if cause not in judged(metric, spoil(pixels)).note]
        assert len(missed) <= 2, (cause, missed)


def test_night_fog_and_shallow_focus_are_not_faults(metric, gb82):
    assert {"night", "rain", "haze", "bulb", "sumac"} <= gb82.keys()
    assert [name for name, pixels in gb82.items() if judged(metric, pixels).value < metric.poor_below] == []


@pytest.mark.parametrize("colour", [(0, 0, 0), (255, 255, 255), (128, 128, 128), (20, 60, 200)])
@pytest.mark.parametrize("noise", [0, 3])
def test_blank_frames_are_called_blank(metric, colour, noise):
    assert judged(metric, noisy(np.full((600, 800, 3), colour), noise))[:2] == (0, "blank")


@pytest.mark.slow
def test_2_and_48_megapixels_score_alike_from_arrays_and_from_files(metric):
    sizes = [scaled(image("coffee"), width, width * 2 // 3) for width in (1740, 8490)]
    scores = [judged(metric, pixels).value for pixels in sizes]
    scores += [of_file(metric, encoded(pixels, "JPEG", quality=92)).value for pixels in sizes]
    assert scores == approx([scores[0]] * 4, abs=3)


def test_heavy_compression_is_seen_through_scaled_decoding_and_rotation():
    metric, large = Photo(network=False), scaled(image("coffee"), 3001, 2003)
    assert "heavily compressed" in of_file(metric, encoded(large, "JPEG", quality=4)).note
    assert "heavily compressed" in judged(metric, np.rot90(compressed(image("chelsea"), 8))).note


def test_results_of_the_hand_made_model_are_its_own_and_none_from_before_softness_is_reused():
    assert Photo(network=False).key != "photo-073004fe91e6"  # as release 0.1.0 stored it
    assert Photo().key == Photo(network=True).key != Photo(network=False).key


@pytest.mark.slow
def test_size_is_a_note_and_counts_only_on_request(weights, tmp_path, cli):
    for name, blur in (("a-sharp", 0), ("b-soft", 1.5), ("c-blurred", 5)):
        save(tmp_path / f"corpus/{name}.png", scaled(blurred(image("astronaut"), blur), 224, 224))
    cli("score", "corpus", "--metrics", "photo", "--out", "out")
    results = iqa_dask.open_results("out")
    assert (np.diff(results.photo) < -5).all()
    assert (results.poor.values[[0, 2]].tolist(), set(results.notes.values)) == ([False, True], {"low resolution"})
    summary = cli("score", "corpus", "--metrics", "photo", "--min-pixels", 250_000, "--out", "out", "--json").json
    assert (summary["scored"], summary["poor"], summary["worst"][-1]["causes"]) == (0, 3, "low resolution")


@pytest.mark.slow
def test_only_photographs_can_be_poor(weights, tmp_path, cli):
    for name, pixels in {
        "page": samples.page(),
        "drawing": as_bytes(255 * samples.horse()),
        "cat": image("chelsea"),
    }.items():
        save(tmp_path / f"archive/{name}.png", pixels)
    told = cli("audit", "archive", "--out", "audits", "--poor-below", 100).out
    results = iqa_dask.open_results("audits")
    assert column(results, "photo_kind") == {"cat.png": "photograph", "drawing.png": "graphic", "page.png": "document"}
    assert results.poor.values.tolist() == [True, False, False]
    assert "Not photographs, and so not judged: 1 document, 1 graphic." in told
    cli("audit", "archive/page.png", "--out", "pages", "--fail-on", "poor>0")


@pytest.mark.slow
def test_scores_of_the_two_models_are_never_compared(weights, tmp_path, client):
    file, job = tmp_path / "archive/a.png", {"out": tmp_path / "audits", "client": client}
    save(file, image("astronaut"))
    iqa_dask.audit(file.parent, options={"photo.network": False}, **job)
    assert iqa_dask.open_results(job["out"]).photo.attrs["options"] == {"network": False}
    save(file, blurred(image("astronaut"), 6))
    summary = iqa_dask.audit(file.parent, **job)
    assert (summary["counts"]["changed"], summary["counts"]["worse"], summary["has_new_scale"]) == (1, 0, True)
    assert "other scale" in (job["out"] / "latest/report.html").read_text()


@pytest.mark.slow
def test_an_image_scores_the_same_whatever_its_batch(weights, tmp_path, client):
    files = [save(tmp_path / f"{number}.png", crop(number, 170 + 20 * number, 250)) for number in range(4)]
    alone = [iqa_dask.photo(file) for file in files]
    for size in (1, 4):
        assert iqa_dask.score(tmp_path, metrics="photo", batch_size=size, client=client).photo.values.tolist() == alone


def test_the_shipped_head_fits_the_features_that_are_made_today(weights, data):
    """It learned from these, so this shows only that nothing under it has changed."""
    lines = [line.split(",") for line in (data / "in_the_wild/photos.csv").read_text().splitlines()[1::12]]
    scores = [iqa_dask.photo(data / "in_the_wild" / line[0]) for line in lines]
    assert spearman(np.array(scores), np.array([float(line[1]) for line in lines])) > 0.9


def test_training_on_what_the_shipped_head_knows_starts_afresh(weights, data, client, tmp_path):
    card = iqa_dask.train(
        "photo", data / "in_the_wild/photos.csv", include="*0.JPG", out=tmp_path / "m.npz", client=client
    )
    assert card["adapted_from"] is None
    assert 0.3 < card["cross_validated"]["srcc"] < 0.85


def test_cross_validation_of_the_hand_made_model(data, client, tmp_path):
    keywords = {"opinion_range": (0, 1), "options": {"photo.network": False}, "client": client}
    card = iqa_dask.train("photo", data / "biq2021/photos.csv", out=tmp_path / "photo.npz", **keywords)
    assert card["images"] == 2200
    assert card["cross_validated"]["srcc"] >= 0.74
    assert card["poor"]["auc"] >= 0.92
    assert iqa_dask.photo(image("coffee"), model=tmp_path / "photo.npz") == approx(
        iqa_dask.photo(image("coffee"), network=False), abs=0.5
    )
