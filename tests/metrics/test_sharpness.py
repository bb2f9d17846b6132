"""`sharpness`, and the softness by which it caps `photo`."""

import numpy as np
import pytest
from PIL import Image
from pytest import approx
from scipy.ndimage import correlate, uniform_filter1d

import iqa_dask
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.kernels.bands import band_energies, halved
from iqa_dask.kernels.pixels import block_means
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from tests.support.cases import image
from tests.support.pictures import as_bytes, blurred, compressed, encoded, noisy, scaled

CONDITIONS = {
    "plain": lambda pixels: pixels,
    "noise": lambda pixels: noisy(pixels, 6),
    "blocks": lambda pixels: compressed(pixels, 40),
    "fog": lambda pixels: as_bytes(pixels * 0.3 + 150),
    "night": lambda pixels: as_bytes(pixels * 0.25),
}


def test_the_kernels_compute_what_numpy_does():
    pixels = np.random.default_rng(0).integers(256, size=(37, 53, 3), dtype=np.uint8)
    plane = Picture(pixels[..., 0]).plane
    smooth = correlate(plane.astype(float), np.outer([1, 2, 1], [1, 2, 1]) / 16)
    second = np.array([1.0, -2, 1])
    filters = second[None], second[:, None], np.diag(second) / 2, np.diag(second)[::-1] / 2
    squares = np.array([correlate(smooth, one)[2:34, 2:50] ** 2 for one in filters])
    assert band_energies(plane, 8) == approx(squares.reshape(4, 4, 8, 6, 8).mean(axis=(2, 4)), rel=1e-4)
    assert halved(plane) == approx(plane[:36, :52].reshape(18, 2, 26, 2).mean(axis=(1, 3)))
    assert np.abs(block_means(pixels, 4).astype(int) - np.asarray(Image.fromarray(pixels).reduce(4))).max() <= 1


@pytest.mark.parametrize("condition", CONDITIONS)
def test_only_blur_decides(condition):
    sharp, soft = (iqa_dask.sharpness(CONDITIONS[condition](blurred(image("astronaut"), blur))) for blur in (0, 3))
    assert soft < 40 < 55 < sharp


def test_the_sharpest_part_is_judged_in_every_direction():
    sharp = image("astronaut")
    portrait = blurred(sharp, 6)
    portrait[50:220, 150:310] = sharp[50:220, 150:310]
    assert iqa_dask.sharpness(uniform_filter1d(sharp, 17, axis=1)) < 40 < iqa_dask.sharpness(portrait)


def test_a_clear_sky_is_not_judged_and_a_bird_in_it_is(tmp_path, client):
    sky = as_bytes(np.linspace(120, 220, 768)[:, None] + np.zeros(1024))
    for pixels in (sky, noisy(sky, 8), compressed(sky, 30)):
        with pytest.raises(iqa_dask.UsageError, match="nothing to judge"):
            iqa_dask.sharpness(pixels)
    Image.fromarray(noisy(sky, 3)).save(tmp_path / "sky.png")
    results = iqa_dask.score(tmp_path, metrics="photo", options={"photo.network": False}, client=client)
    assert (results.status.item(), results.notes.item()) == ("ok", "sharpness not judged")
    assert np.isnan(results.sharpness.item())
    sky[300:306, 500:530] = 30
    assert iqa_dask.sharpness(sky) > 45


@pytest.mark.parametrize("width", [2048, 3264, 4000, 6000])
def test_a_large_file_is_judged_at_one_size_however_it_is_decoded(width):
    mosaic = np.tile(image("astronaut"), (1, 4, 1))
    soft = scaled(blurred(mosaic, 2.5), width, width // 4)
    expected = iqa_dask.sharpness(blurred(mosaic, 2.5))
    assert [iqa_dask.sharpness(soft), iqa_dask.sharpness(encoded(soft, "JPEG", quality=92))] == approx(
        [expected] * 2, abs=5
    )


def test_full_size_photographs_are_poor_once_softened(data, weights):
    def judged(content):
        return Photo().score(picture := Opened(content, Rules()).picture(Photo.about.view), picture)

    files = sorted(data.glob("full_size/sharp/*"))
    assert [file.name for file in files if judged(file.read_bytes()).value < 40] == []
    softened = [judged(encoded(blurred(np.asarray(Image.open(file)), 2.5), "JPEG", quality=90)) for file in files]
    assert sum(score.value < 40 and "soft" in score.note for score in softened) >= 0.9 * len(files)
