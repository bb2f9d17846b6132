import io
import json
import shutil
import zipfile

import numpy as np
import pytest
from pytest import approx
from sklearn.svm import SVR

import iqa_dask
from iqa_dask.learning.rated import Rated
from iqa_dask.learning.svr import Svr
from iqa_dask.models.file import Model, read_model, shipped
from iqa_dask.models.regressor import predict
from iqa_dask.stats.resampling import held_out
from tests.support import twins
from tests.support.pictures import blurred, column, crop, noisy, save, write_rated


def arrays(file, kind):
    return read_model(file.read_bytes(), "", kind).arrays


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.slow
def test_an_sff_detector_whitens_blocks_and_does_not_depend_on_batches(grey, tmp_path, client):
    pictures = [crop(number) for number in range(6)]
    for number, pixels in enumerate(pictures):
        save(tmp_path / f"in/{number}.png", pixels)
    for size in (1, 6):
        iqa_dask.train("sff", tmp_path / "in", out=tmp_path / f"{size}.npz", grey=grey, batch_size=size, client=client)
    assert (tmp_path / "1.npz").read_bytes() == (tmp_path / "6.npz").read_bytes()
    detector = arrays(tmp_path / "1.npz", "sff")["detector"]
    blocks = np.concatenate(
        [twins.windows(one, (8, 8), axis=(0, 1))[::3, ::3].swapaxes(3, 4).reshape(-1, 192) for one in pictures]
    )
    responses = (blocks - blocks.mean(axis=1, keepdims=True)) @ detector.T
    assert responses.T @ responses / len(blocks) == approx(np.eye(8), abs=0.15)
    assert np.linalg.matrix_rank(detector.reshape(8, 3, 64).swapaxes(0, 1).reshape(3, -1), tol=1e-9) == (
        1 if grey else 3
    )


def test_an_sss_dictionary_replaces_the_shipped_one(pairs, cli):
    (pairs / "masters/broken.png").write_bytes(b"no")
    assert cli("train", "sss", "masters", "--out", "m.npz", "--blocks", 600, "--json").json["left_out"] == {
        "damaged": 1
    }
    pair = ["masters/a.png", "copies/a_q20.jpg", "--metrics", "sss", "--json"]
    ours, theirs = (cli("compare", *pair, *flags).json for flags in (["--model", "sss=m.npz"], []))
    assert 0 < abs(ours["scores"]["sss"] - theirs["scores"]["sss"]) < 0.2
    assert (ours["calibrated"], list(theirs["calibrated"])) == ({}, ["sss"])


@pytest.mark.slow
def test_nferm_from_images_results_or_features_and_rescoring_without_images(tmp_path, cli):
    manifest = write_rated(tmp_path / "in")
    cli("score", manifest, "--metrics", "nferm", "--out", "out")
    cli("export", "out", "--to", "features.csv")
    for number, source in enumerate([manifest, "out", "features.csv"]):
        card = cli("train", "nferm", source, "--out", f"{number}.npz", "--json").json
        assert (card["images"], card["groups"], card["direction"]) == (36, 6, "higher")
        assert arrays(tmp_path / f"{number}.npz", "nferm")["weights"] == approx(
            arrays(tmp_path / "0.npz", "nferm")["weights"]
        )
    assert (
        "median of 3 splits"
        in cli("train", "nferm", "out", "--out", "1.npz", "--splits", 3, "--search", "--features", "f20-f23").out
    )
    assert arrays(tmp_path / "1.npz", "nferm")["columns"].tolist() == [0, 1, 2, 3]

    for file in (tmp_path / "in").glob("*/*.png"):  # unreadable now, under the same fingerprint
        shutil.copy2(file, tmp_path / "dates")
        file.write_bytes(bytes(file.stat().st_size))
        shutil.copystat(tmp_path / "dates", file)
    cli("score", manifest, "--model", "nferm=0.npz", "--metrics", "nferm", "--out", "out")
    results = iqa_dask.open_results("out")
    assert results.nferm.attrs["direction"] == "higher"
    assert column(results, "nferm")["blur/0_2.png"] == approx(
        iqa_dask.nferm(blurred(crop(0, 96, 96), 2), model="0.npz")
    )


@pytest.mark.slow
def test_photo_on_ones_own_ratings(tmp_path, cli):
    (manifest := write_rated(tmp_path, references=3)).write_text(manifest.read_text().replace("mos", "dmos"))
    card = cli("train", "photo", manifest, "--out", "m.npz", "--opinion-direction", "higher", "--json").json
    assert (card["images"], card["cross_validated"]["folds"]) == (18, 3)
    assert iqa_dask.photo(noisy(crop(0, 96, 96), 30), model="m.npz") < iqa_dask.photo(
        noisy(crop(0, 96, 96), 10), model="m.npz"
    )


@pytest.mark.slow
def test_a_few_ratings_adapt_the_shipped_head_to_ones_taste(weights, tmp_path, cli):
    """These raters like grey pictures, and still mind blur."""

    def picture(number, is_grey, blur):
        pixels = blurred(crop(number, 170, 170), blur)
        return pixels[..., 1] if is_grey else pixels

    lines = ["image,mos"]
    for number in range(40):
        is_grey, blur = number % 2, number % 5 / 2
        save(tmp_path / f"{number}.png", picture(number, is_grey, blur))
        lines.append(f"{number}.png,{3 + 2 * is_grey - blur}")
    (tmp_path / "rated.csv").write_text("\n".join(lines))
    card = cli("train", "photo", "rated.csv", "--out", "m.npz", "--json").json
    assert (card["adapted_from"], card["cross_validated"]["srcc"] > 0.8) == (
        shipped("photo", "photo_head").digest,
        True,
    )
    grey, colour, soft = (iqa_dask.photo(picture(50, *how), model="m.npz") for how in ((1, 0), (0, 0), (0, 2)))
    assert grey > colour + 10 > soft + 20
    assert "trained with the network" in cli.refusal(
        "score", "0.png", "--model", "photo=m.npz", "--set", "photo.network=false", "--out", "out"
    )


def test_prediction_equals_scikit_learns():
    random = np.random.RandomState(0)
    features, opinions, unseen = random.rand(60, 3) * 9, random.rand(60) * 100, random.rand(5, 3) * 12
    model = Model("nferm", Svr((0, 1, 2), 16000, 0.05, 0.1)(Rated(features, opinions, np.arange(60), np.zeros(60))))
    low, span = features.min(axis=0), np.ptp(features, axis=0)
    theirs = (
        SVR(C=16000, gamma=0.05).fit((features - low) / span * 2 - 1, opinions).predict((unseen - low) / span * 2 - 1)
    )
    assert [predict(model, row).value for row in unseen] == approx(theirs, abs=0.05)
    assert (predict(model, features[0]).unfamiliar, predict(model, features[0] + 30).unfamiliar) == (False, True)


def test_splits_keep_references_apart():
    groups = np.arange(290) % 29
    tests = [held_out(groups, 0, split) for split in range(20)]
    assert all(len(set(groups[test])) == 6 and not set(groups[test]) & set(groups[~test]) for test in tests)
    assert len({test.tobytes() for test in tests}) == 20


def test_the_papers_protocol_on_the_authors_features(data, cli):
    table = data / "reference_values/nferm_live_features.csv"
    splits = cli("train", "nferm", table, "--out", "m.npz", "--splits", 200, "--json").json["splits"]
    assert splits["srcc"] == approx(0.9405, abs=0.005)
    assert set(splits["by_distortion"]) == {"jp2k", "jpeg", "wn", "gblur", "fastfading"}


def test_wrong_damaged_and_newer_models_are_refused(tmp_path):
    good = shipped("nferm").to_bytes()
    with zipfile.ZipFile(newer := io.BytesIO(), "w") as archive:
        archive.writestr("card.json", json.dumps({"format_version": 2}))
    short = Model("nferm", dict(shipped("nferm").arrays, weights=np.ones(3))).to_bytes()
    for content, message in (
        (shipped("sff").to_bytes(), "model for sff"),
        (good[:-99], "damaged"),
        (newer.getvalue(), "upgrade"),
        (short, "train it again"),
    ):
        (tmp_path / "m.npz").write_bytes(content)
        with pytest.raises(iqa_dask.UsageError, match=message):
            iqa_dask.nferm(crop(0), model=tmp_path / "m.npz")


def test_shipped_models_credit_their_data():
    assert all(shipped(kind).card["credit"] for kind in ("sff", "sss", "nferm", "photo", "calibration"))
    assert "few JPEG 2000" in shipped("nferm").card["note"]
