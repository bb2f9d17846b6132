import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from iqa_dask.kernels import autoregression, differences, fourier, patches, pixels, texture, windows
from iqa_dask.kernels.median import median
from iqa_dask.kernels.phase_congruency import phase_congruency
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.scene_statistics import mscn
from tests.support import twins
from tests.support.pictures import compressed, crop, noisy

RGB = crop(0, 45, 70)
GREY = twins.grey(RGB)


def plane(values):
    return Picture(values.astype(np.float32)).plane


@njit
def _transform(panel, plan, work):
    fourier.transform(panel, plan, work)


def test_grey_and_yiq():
    assert_array_equal(Picture(RGB).grey.plane, GREY)
    assert_allclose(pixels.yiq(Picture(RGB.astype(np.float32)).pixels), twins.yiq(RGB), atol=1e-4)


@pytest.mark.parametrize("factor", [1, 2, 3, 4, 7, 12])
@pytest.mark.parametrize("mirror", [False, True])
def test_box_downscaling(factor, mirror):
    expected = np.dstack([twins.downscaled(channel, factor, mirror) for channel in np.moveaxis(RGB, 2, 0)])
    assert_allclose(Picture(RGB).downscaled(factor, mirror=mirror).pixels, expected, atol=1e-4)


@pytest.mark.parametrize("side", [2, 3, 4, 11])
def test_block_means(side):
    assert np.abs(pixels.block_means(Picture(RGB).pixels, side) - twins.block_means(RGB, side)).max() < 0.5001


def test_libjpegs_grey():
    assert_array_equal(pixels.libjpeg_grey(Picture(RGB).pixels), Image.fromarray(RGB).convert("L"))


@pytest.mark.parametrize("shape", [(9, 9), (40, 40), (45, 70), (10, 70)])
def test_blurred_differences(shape):
    one, other = (Picture(RGB[: shape[0], : shape[1], channel]).pixels.reshape(shape) for channel in (0, 2))
    found = differences.largest_blurred_differences(one, other, 4, 32)
    assert_allclose(found, twins.largest_blurred_differences(one, other, 4, 32), atol=1e-4)


def test_gradient():
    assert_allclose(
        pixels.gradient_magnitude(plane(GREY), 3 / 16, 10 / 16), twins.gradient(GREY, 3 / 16, 10 / 16), atol=1e-4
    )


@given(arrays(np.float32, st.integers(1, 300), elements=st.floats(0, 2.0**100, width=32)))
@pytest.mark.slow
def test_median(values):
    assert median(values) == np.median(values.astype(float))


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (44, 70), (45, 69)])
def test_half_size_and_row_moments(shape):
    part = GREY[: shape[0], : shape[1]]
    assert_allclose(pixels.half_size(plane(part)), twins.half_size(part), atol=1e-4)
    signed = part - 100.0
    assert_allclose(pixels.row_moments(plane(signed)).T, [(signed**2).mean(axis=1), np.abs(signed).mean(axis=1)])


@pytest.mark.slow
def test_fourier_transforms_of_every_length():
    """Up to 110 there is every radix, and the first primes that need a convolution."""
    random = np.random.default_rng(0)
    for length in [*range(1, 111), 256, 343, 383, 47 * 47, 4001]:
        real, imaginary = random.normal(size=(2, length, fourier.LANES))
        plan, panel = fourier.plan_for(length), np.empty((length, 2 * fourier.LANES), np.float32)
        panel[plan.slots] = np.hstack([real, imaginary])
        _transform(panel, plan, np.full(fourier.work_shape(plan), np.nan, np.float32))
        expected = np.fft.ifft(real + 1j * imaginary, axis=0, norm="forward")
        assert_allclose(panel, np.hstack([expected.real, expected.imag]), atol=3e-6 * length**0.5, err_msg=str(length))


@pytest.mark.parametrize("shape", [(44, 70), (45, 69), (32, 64), (53, 67), (3, 59), (17, 2)])
def test_phase_congruency(shape):
    part = twins.grey(crop(0, *shape))
    assert_allclose(phase_congruency(plane(part)), twins.phase_congruency(part), atol=1e-4)


@pytest.mark.parametrize("quality", [5, 95])
def test_autoregression_including_singular_windows(quality):
    grey = twins.grey(compressed(RGB, quality))
    assert_allclose(autoregression.predict(plane(grey)), twins.autoregression(grey), atol=1e-3)


def test_contrast_and_structure():
    other, taps = twins.grey(noisy(RGB, 10)), windows.gaussian(11)
    rows = windows.contrast_structure_rows(plane(GREY), plane(other), taps, np.zeros(70))
    assert_allclose(rows[:, :2].T, np.sum(twins.contrast_and_structure(GREY, other, taps), axis=2), rtol=1e-3)


def test_mscn():
    assert_allclose(mscn(plane(GREY)), twins.mscn(GREY, windows.gaussian(7, 7 / 6)), atol=1e-2)


def test_patch_entropy():
    assert_allclose(patches.patch_entropy(GREY.astype(np.uint8), 11), twins.patch_entropy(GREY, 11), atol=1e-6)


def test_texture():
    assert_allclose(texture.block_energies(plane(GREY), 8), twins.block_energies(GREY, 8), rtol=1e-5)
    weights = twins.gradient(GREY, 1, 1)
    assert_allclose(
        texture.pattern_shares(plane(GREY), plane(weights), 0.5), twins.pattern_shares(GREY, weights, 0.5), atol=1e-6
    )
