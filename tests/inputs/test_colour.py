"""Colour is read as the file states it. The expected values come from LittleCMS and from the standards' formulas."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.picture import Picture
from tests.support.pictures import blurred, crop, encoded
from tests.support.writers import heic, linear, psd, tiff, with_chunk

RGB = blurred(crop(1, 48, 64), 1)
D65 = [0.3127, 0.329, 1]
ADOBE = bytes(imagecodecs.cms_profile("adobergb"))
P3 = bytes(
    imagecodecs.cms_profile(
        "rgb",
        whitepoint=D65,
        primaries=[0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1],
        transferfunction=linear(np.arange(256)).astype(np.float32),
    )
)


def read(data):
    opened = Opened(bytes(data), Rules())
    return Picture(opened.pixels()).rgb.astype(float), "; ".join(opened.notes)


def in_srgb(profile):
    return np.array(
        ImageCms.profileToProfile(Image.fromarray(RGB), io.BytesIO(profile), ImageCms.createProfile("sRGB"))
    )


def exif(space, index):
    tags = Image.Exif()
    tags[34665] = {40961: space, 40965: {1: index}}
    return tags


def png_with(kind, *numbers):
    return with_chunk(encoded(RGB), kind, struct.pack(f">{len(numbers)}I", *numbers))


STATED = {
    "cICP": (lambda: with_chunk(encoded(RGB), b"cICP", bytes([12, 13, 0, 1])), P3),
    "cICP over a profile": (lambda: with_chunk(encoded(RGB, icc_profile=ADOBE), b"cICP", bytes([12, 13, 0, 1])), P3),
    "cHRM": (lambda: png_with(b"cHRM", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000), P3),
    "AVIF nclx": (lambda: imagecodecs.avif_encode(RGB, level=100, primaries=12, transfer=13), P3),
    "HEIC nclx": (lambda: heic(RGB, color_primaries=12, transfer_characteristics=13), P3),
    "EXIF index": (lambda: encoded(RGB, "JPEG", quality=99, subsampling=0, exif=exif(0xFFFF, "R03")), ADOBE),
    "EXIF space": (lambda: encoded(RGB, "JPEG", quality=99, subsampling=0, exif=exif(2, "R98")), ADOBE),
    "a profile over EXIF": (
        lambda: encoded(RGB, "JPEG", quality=99, subsampling=0, exif=exif(2, "R03"), icc_profile=P3),
        P3,
    ),
    "PSD": (lambda: psd(RGB, resources=[(1039, ADOBE)]), ADOBE),
}


@pytest.mark.parametrize("form", STATED)
def test_stated_colour_is_converted(form):
    write, profile = STATED[form]
    pixels, notes = read(write())
    assert np.abs(in_srgb(profile) - RGB.astype(float)).mean() > 3
    assert np.abs(pixels - in_srgb(profile)).mean() < 1
    assert "converted to sRGB" in notes


def test_statements_that_mean_srgb_change_nothing():
    for data in (
        png_with(b"gAMA", 45455),
        png_with(b"gAMA", 0),
        with_chunk(png_with(b"gAMA", 100_000), b"sRGB", b"\0"),
    ):
        assert_array_equal(read(data)[0], RGB)
    assert read(encoded(RGB, "JPEG", exif=exif(0xFFFF, "R98")))[1] == ""


def test_linear_light_is_encoded():
    deep = np.rint(linear(RGB) * 65535).astype(np.uint16)
    png = with_chunk(bytes(imagecodecs.png_encode(deep)), b"gAMA", (100_000).to_bytes(4))
    for data in (png, imagecodecs.jpegxl_encode(deep, lossless=True)):  # which this encoder declares linear
        assert_allclose(read(data)[0], RGB, atol=0.05)


@pytest.mark.parametrize(("curve", "grey", "white"), [(16, 0.3800, 0.5807), (18, 0.3782, 0.75)])
def test_high_dynamic_range_has_one_tone_mapping(curve, grey, white):
    """The signals of 26 and 203 nits are those of ITU-R BT.2408."""
    signals = np.rint(np.array([[0, grey, white, 1]]) * 65535).astype(np.uint16)
    png = bytes(imagecodecs.png_encode(np.dstack([signals] * 3)))
    pixels, notes = read(with_chunk(png, b"cICP", bytes([9, curve, 0, 1])))
    assert_allclose(linear(pixels[0, :3, 1]), [0, 26 / 203, 0.8], atol=0.004)
    assert 250 < pixels[0, 3, 1] < 255
    assert "tone-mapped" in notes


def test_lab_is_converted():
    to_lab = ImageCms.buildTransform(ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB"), "RGB", "LAB")
    lab = ImageCms.applyTransform(Image.fromarray(RGB), to_lab)
    bands = np.dstack(lab.split())
    for data in (encoded(lab, "TIFF"), tiff(bands, photometric=9), psd(bands, mode=9)):
        assert np.abs(read(data)[0] - RGB).mean() < 1
