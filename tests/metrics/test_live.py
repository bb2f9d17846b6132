"""One real job on the rated pairs, against the published figures."""

import csv

import numpy as np
import pytest
from pytest import approx

import iqa_dask


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture(scope="module")
def live(data, client, tmp_path_factory):
    out = tmp_path_factory.mktemp("live") / "scores"
    return out, iqa_dask.score(
        data / "live/pairs.csv", metrics="fsim,fsimc,sff,sparq,sss,nferm", out=out, client=client
    )


def test_fsim_matches_all_published_values(live, data):
    published = {row["distorted"]: row for row in rows(data / "reference_values/published_fsim_live_images.csv")}
    assert live[1].sizes == {"row": 395}
    for name in ("fsim", "fsimc"):
        assert live[1][name].values == approx(
            [float(published[image][name]) for image in live[1].image.values], abs=1e-5
        )


def test_agreement_with_people(live):
    found = iqa_dask.evaluate(live[0], bootstrap=0, splits=0)["metrics"]
    assert found["sff"]["srcc"] >= 0.965
    assert found["sss"]["srcc"] >= 0.95
    assert found["sparq"]["by_distortion"]["jpeg"]["plcc"] >= 0.97
    assert found["sparq"]["by_distortion"]["gblur"]["plcc"] >= 0.927


def test_nferm_features_match_the_authors(live, data):
    theirs = {row["image"]: row for row in rows(data / "reference_values/nferm_live_features.csv")}
    step = 0.001 + 1e-9
    for number, bound in enumerate([step, 3e-4, step, 3e-4, 1.1] + [3e-4] * 5 + [0.023] * 13, 1):
        expected = [float(theirs[image.rpartition(".")[0]][f"x{number}"]) for image in live[1].image.values]
        assert np.abs(live[1][f"nferm_x{number}"].values - expected).max() <= bound, number


def test_the_database_as_downloaded_has_the_same_pairs_and_opinions(live, data, client):
    whole = iqa_dask.score(data / "live", metrics="psnr", client=client)
    present = whole.isel(row=whole.status.values == "ok")
    assert (whole.sizes["row"], set(whole.status.values)) == (779, {"ok", "missing"})
    opinions = [
        dict(zip(zip(one.image.values, one.reference.values, strict=True), one.opinion.values, strict=True))
        for one in (present, live[1])
    ]
    assert opinions[0] == approx(opinions[1], abs=1e-5)
