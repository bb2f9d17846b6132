"""The functions take whatever people have an image in, and read it as a job would."""

import io

import dask.array
import numpy as np
import pytest
from PIL import Image
from pytest import approx

import iqa_dask
from tests.support.pictures import blurred, crop, encoded, save
from tests.support.writers import with_chunk

RGB = crop(0, 64, 80)
ALPHA = np.tile(np.uint8([0, 128, 255, 255]), (64, 20))
ON_WHITE = np.rint(RGB * (ALPHA / 255)[..., None] + (255 - ALPHA)[..., None]).astype(np.uint8)


@pytest.mark.parametrize("mode", ["P", "YCbCr", "HSV", "CMYK", "RGBX", "RGBA", "L", "LA", "1"])
def test_a_pil_image_of_any_mode_is_its_picture(mode):
    image = Image.fromarray(RGB).convert(mode)
    assert iqa_dask.psnr(np.array(image.convert("RGB")), image) == np.inf


def test_deep_pil_images_carry_or_are_given_their_range():
    grey = RGB[..., 1]
    assert iqa_dask.psnr(grey, Image.fromarray(grey.astype(">u2") * 257)) == np.inf
    assert iqa_dask.psnr(Image.fromarray(grey), Image.fromarray(np.float32(grey / 255)), data_range=1) == np.inf
    with pytest.raises(iqa_dask.UsageError, match="range"):
        iqa_dask.psnr(grey, Image.fromarray(grey.astype(np.int32)))


def test_alpha_is_composited_however_it_comes():
    rgba = np.dstack([RGB, ALPHA])
    for image in (rgba, Image.fromarray(rgba), encoded(rgba)):
        assert iqa_dask.psnr(ON_WHITE, image) == np.inf
    assert iqa_dask.psnr(ON_WHITE / 255, rgba / 255, data_range=1) > 55
    assert iqa_dask.psnr(ON_WHITE, Image.fromarray(rgba).convert("RGBa")) > 50
    assert iqa_dask.score_arrays(ON_WHITE[None], rgba[None], "psnr").psnr.values.tolist() == [np.inf]


def test_paths_bytes_and_pil_images_get_the_score_of_a_job(tmp_path, client):
    (exif := Image.Exif())[274] = 6
    turned = save(tmp_path / "a.jpg", crop(0, 300, 400).repeat(5, 0).repeat(5, 1), exif=exif)
    (wide := tmp_path / "b.png").write_bytes(with_chunk(encoded(crop(1)), b"cICP", bytes([12, 13, 0, 1])))
    expected = iqa_dask.score(tmp_path, metrics="photo", client=client).photo.values
    for file, score in zip((turned, wide), expected, strict=True):
        forms = (file, str(file), file.read_bytes(), io.BytesIO(file.read_bytes()), Image.open(file))
        assert [iqa_dask.photo(form) for form in forms] == approx([score] * 5, abs=1e-9)
    (loaded := Image.open(turned)).load()
    assert iqa_dask.psnr(turned, loaded) > 50


def test_bad_files_are_explained(tmp_path):
    for image, words in ((tmp_path / "none.jpg", "not a file"), (encoded(RGB, "JPEG")[:900], "damaged")):
        with pytest.raises(iqa_dask.UsageError, match=words):
            iqa_dask.nferm(image)


@pytest.mark.slow
def test_score_arrays_gives_the_causes_and_warnings_of_a_job(tmp_path, client):
    stack = np.stack([crop(0), blurred(crop(0), 6), crop(0) // 16, crop(0) * 0])
    for number, pixels in enumerate(stack):
        save(tmp_path / f"{number}.png", pixels)
    job = iqa_dask.score(tmp_path, metrics="photo,nferm", client=client)
    lazy = iqa_dask.score_arrays(None, dask.array.from_array(stack, (2, -1, -1, -1)), "photo,nferm").compute()
    for name in ("photo_causes", "nferm_warning"):
        assert any(job[name].values)
        assert lazy[name].values.tolist() == job[name].values.tolist()
