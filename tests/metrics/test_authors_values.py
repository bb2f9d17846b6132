"""Against figures from outside the project."""

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import iqa_dask
from tests.support import expected, twins
from tests.support.cases import image


@pytest.mark.parametrize(("photo", "distortion"), expected.FSIM_AND_SFF)
def test_fsim(photo, distortion):
    pair = image(photo), image(photo, distortion)
    assert (iqa_dask.fsim(*pair), iqa_dask.fsimc(*pair)) == approx(
        expected.FSIM_AND_SFF[photo, distortion][:2], abs=1e-5
    )


@pytest.mark.parametrize(("photo", "distortion"), expected.FSIM_AND_SFF)
def test_sff_with_the_authors_detector(photo, distortion, data):
    found = iqa_dask.sff(image(photo), image(photo, distortion), model=data / "reference_values/sff_detector.csv")
    assert found == approx(expected.FSIM_AND_SFF[photo, distortion][2], abs=1e-4)


@pytest.mark.parametrize(("photo", "distortion"), expected.NFERM_FEATURES)
def test_nferm_features(photo, distortion):
    tolerances = np.array([0.002] * 4 + [0.3] + [0.002] * 5 + [0.01] * 13)
    errors = np.abs(iqa_dask.nferm_features(image(photo, distortion)) - expected.NFERM_FEATURES[photo, distortion])
    assert (errors <= tolerances).all(), errors


@pytest.mark.parametrize(("photo", "distortion"), expected.PIQ)
def test_baselines(photo, distortion):
    pair = image(photo), image(photo, distortion)
    greys = [twins.grey(one) if one.ndim == 3 else one.astype(float) for one in pair]
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    assert iqa_dask.psnr(*pair) == approx(peak_signal_noise_ratio(*pair), abs=1e-9)
    assert iqa_dask.ssim(*pair) == approx(structural_similarity(*greys, **wang), abs=1e-5)
    halves = [twins.downscaled(grey, 2, mirror=True) for grey in greys]
    assert iqa_dask.ssim(*pair, downsample=True) == approx(structural_similarity(*halves, **wang), abs=1e-5)
    assert (iqa_dask.ms_ssim(*pair), iqa_dask.gmsd(*pair)) == approx(expected.PIQ[photo, distortion], abs=1e-5)


def test_a_detector_can_be_a_plain_matrix_in_any_format(tmp_path):
    detector, pair = np.random.RandomState(0).normal(0, 0.002, (8, 192)), (image("odd"), image("odd", "noise"))
    np.savetxt(tmp_path / "w.csv", detector, delimiter=",")
    np.save(tmp_path / "w.npy", detector)
    savemat(tmp_path / "w.mat", {"W": detector})
    for name in ("w.csv", "w.npy", "w.mat"):
        assert iqa_dask.sff(*pair, model=tmp_path / name) == approx(twins.sff(*pair, detector), abs=1e-5)
    with pytest.raises(iqa_dask.UsageError, match="8 x 192"):
        iqa_dask.sff(*pair, model=detector[:, :64])
