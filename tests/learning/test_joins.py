"""An opinion or a reference belongs to an image by an exact key, or to none."""

import numpy as np
import pytest
import xarray

import iqa_dask
from iqa_dask.corpus.matching import match_names
from tests.support.pictures import crop, noisy, write_rated


@pytest.mark.parametrize(
    ("images", "rated", "rows", "way"),
    [
        ("a/1.jpg a/2.jpg b/3.jpg", "a/1.jpg a/2.jpg a/3.jpg", [0, 1, None], "path"),
        ("1.jpg b/2.jpg", "1.jpg 2.jpg", [0, None], "path"),
        ("1.jpg 2.png 1.png", "1.jpg 2.jpg", [0, None, None], "path"),
        ("A/É.JPG a.jpg A.jpg", r".\a\é.jpg a.jpg", [0, 1, None], "path"),
        ("1.jpg 1.jpg 2.jpg", "1.jpg 2.jpg 2.jpg", [0, 0, None], "path"),
        ("a/1.jpg b/3.jpg", "C:/set/a/1.jpg C:/set/a/3.jpg", [0, None], "the end of the path"),
        ("1.jpg 3.jpg", "a/1.jpg a/3.jpg scored/1.jpg", [2, None], "the end of the path"),
        ("a/1.jpg b/2.jpg a/3.jpg b/3.jpg", "1.jpg 2.jpg 3.jpg", [0, 1, None, None], "the end of the path"),
        ("v1.2.png v1.3.png x.png x.jpg", "v1.2 v1.3.bmp x", [0, 1, None, None], "path, without extensions"),
        ("small/1.jpg small/2.jpg", "large/2.jpg large/1.jpg", [1, 0], "file name"),
        ("1.jpg 3.jpg", "a/1.jpg a/3.jpg b/1.jpg", None, None),
        ("c/1.jpg c/3.jpg", "a/1.jpg a/3.jpg b/1.jpg", None, None),
    ],
)
def test_one_way_of_matching_holds_for_the_whole_table(images, rated, rows, way):
    matching = match_names(images.split(), rated.split(), "/data/scored")
    assert (matching[:2] if matching else (None, None)) == (rows, way)


def test_evaluate_says_how_it_matched_and_leaves_the_rest_unrated(tmp_path, cli):
    lines = [f"{'b' if number == 3 else 'a'}/{number}.jpg,{99 if number == 3 else number}" for number in range(12)]
    (tmp_path / "scores.csv").write_text("\n".join(["image,score", *lines]))
    (tmp_path / "mos.csv").write_text("\n".join(["image,mos", *(f"a/{number}.jpg,{number}" for number in range(12))]))
    told = cli("evaluate", "scores.csv", "--opinions", "mos.csv", "--json", "--bootstrap", 0, "--splits", 0)
    assert [told.json["metrics"]["score"][name] for name in ("n", "srcc")] == [11, pytest.approx(1)]
    assert "matched by path, for 11 images. 1 image has no opinion" in told.err


@pytest.mark.slow
def test_evaluate_warns_of_images_that_the_model_was_trained_on(tmp_path, cli):
    lines = write_rated(tmp_path, side=48).read_text().splitlines()
    (tmp_path / "half.csv").write_text("\n".join(lines[:19]))
    cli("score", "half.csv", "--metrics", "nferm", "--out", "features")
    for source in ("half.csv", "features"):
        cli("train", "nferm", source, "--out", "model.npz")
        cli("score", "rated.csv", "--metrics", "nferm", "--model", "nferm=model.npz", "--out", "scores")
        (tmp_path / "model.npz").unlink()
        told = cli("evaluate", "scores", "--json", "--bootstrap", 0, "--splits", 0)
        assert (told.json["metrics"]["nferm"]["trained_on"], "on 18 of these 36 images" in told.err) == (18, True)
    assert "trained" not in cli("evaluate", "features", "--bootstrap", 0, "--splits", 0).err


def test_the_shipped_model_knows_what_it_was_trained_on(data, tmp_path, cli):
    cli("score", data / "live/pairs.csv", "--include", "img1?.*", "--metrics", "nferm", "--out", "scores")
    figures = cli("evaluate", "scores", "--json", "--bootstrap", 0, "--splits", 0).json["metrics"]["nferm"]
    assert figures["trained_on"] == figures["n"] > 0


def test_labelled_arrays_are_paired_by_their_labels():
    originals = np.stack([crop(number, 24, 24) for number in range(4)])
    labels = {"name": list("abcd"), "y": range(24), "x": range(24), "channel": list("rgb")}
    reference, distorted = (xarray.DataArray(pixels, labels) for pixels in (originals, noisy(originals, 5)))
    expected = iqa_dask.score_arrays(originals, distorted.data, "psnr").psnr.values.tolist()

    def scores(reference, distorted=distorted):
        return iqa_dask.score_arrays(reference, distorted, "psnr").psnr.values.tolist()

    shuffled = reference.isel(name=[2, 0, 3, 1], y=slice(None, None, -1), channel=[2, 1, 0]).transpose(..., "y", "name")
    assert scores(shuffled.chunk(name=1)) == scores(reference[::-1].rename(name="master")) == expected
    assert scores(reference, distorted[[3, 3, 0]]) == [expected[3], expected[3], expected[0]]
    assert scores(reference[::-1].drop_indexes("name"), distorted.drop_indexes("name")) == expected
    assert iqa_dask.psnr(shuffled.sel(name="a"), distorted[0]) == expected[0]
    for wrong in (reference.assign_coords(name=list("abcx")), reference.assign_coords(name=list("abca"))):
        with pytest.raises(iqa_dask.UsageError, match="same labels"):
            scores(wrong)
