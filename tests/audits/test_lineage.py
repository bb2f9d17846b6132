"""Copies that can pass for the better file. Their original must not be the one that is called waste."""

import io

import pytest
from PIL import Image, ImageFilter

from tests.support.cases import image
from tests.support.near_copies import COPIES, fate_of_the_copy, remade
from tests.support.pictures import encoded

R = Image.Resampling
ORIGINALS = {"JPEG 75": ("JPEG", {"quality": 75}), "JPEG 94": ("JPEG", {"quality": 94}), "PNG": ("PNG", {})}


def original(kind, name="coffee", blur=0):
    picture = Image.fromarray(image(name)[:320, :400]).filter(ImageFilter.GaussianBlur(blur))
    form, options = ORIGINALS[kind]
    return encoded(picture, form, **options)


@pytest.mark.parametrize("kind", ORIGINALS)
@pytest.mark.parametrize(("factor", "resampling"), [(1.1, R.LANCZOS), (1.2, R.BICUBIC), (1.5, R.BILINEAR)])
def test_a_slight_enlargement_is_kept_beside_its_original(kind, factor, resampling):
    file = original(kind)
    assert fate_of_the_copy(file, remade(file, factor, resampling, quality=80)) == "related"


def test_a_lossless_enlargement_is_kept_beside_its_original():
    file = original("PNG")
    assert fate_of_the_copy(file, remade(file, 1.25, R.BICUBIC, "PNG")) == "related"


@pytest.mark.parametrize("kind", ORIGINALS)
@pytest.mark.parametrize("factor", [1, 0.9, 0.5])
def test_a_sharpened_export_does_not_outrank_its_soft_original(kind, factor):
    file = original(kind, blur=0.8)
    fate = fate_of_the_copy(file, remade(file, factor, sharpening=120, quality=90))
    assert fate in {"related", "a smaller copy", "a recompression"}


@pytest.mark.parametrize("name", ["coffee", "chelsea", "astronaut"])
@pytest.mark.parametrize(("form", "quality"), [("WEBP", 90), ("WEBP", 95), ("JPEG", 85)])
def test_a_finer_saving_of_a_jpeg_is_the_copy(name, form, quality):
    file = original("JPEG 75", name)
    assert fate_of_the_copy(file, remade(file, form=form, quality=quality)) == "a recompression"


@pytest.mark.parametrize("name", ["coffee", "chelsea", "astronaut"])
@pytest.mark.parametrize(("quality", "sharpening"), [(78, 8), (80, 15), (83, 25), (83, 0), (77, 0), (95, 10)])
def test_a_jpeg_is_not_the_waste_of_a_copy_that_gives_it_back(name, quality, sharpening):
    """Saving a slightly finer, slightly sharpened copy as the original was saved gives nearly the original."""
    file = original("JPEG 75", name)
    assert fate_of_the_copy(file, remade(file, sharpening=sharpening, quality=quality)) != "the original is waste"


@pytest.mark.parametrize("kind", ORIGINALS)
@pytest.mark.parametrize(("resampling", "form"), [(R.NEAREST, "PNG"), (R.NEAREST, "JPEG"), (R.BOX, "WEBP")])
def test_an_original_is_not_the_smaller_copy_of_its_blocky_enlargement(kind, resampling, form):
    file = original(kind)
    assert fate_of_the_copy(file, remade(file, 1.5, resampling, form, quality=92)).startswith("related")


@pytest.mark.parametrize("kind", ORIGINALS)
@pytest.mark.parametrize(("resampling", "form"), [(R.LANCZOS, "WEBP"), (R.BILINEAR, "JPEG"), (R.BICUBIC, "PNG")])
def test_a_plainly_shrunk_copy_is_waste(kind, resampling, form):
    file = original(kind)
    assert fate_of_the_copy(file, remade(file, 0.6, resampling, form, quality=80)) == "a smaller copy"


def test_the_finest_jpeg_of_a_lossless_master_is_the_copy():
    file = original("PNG")
    assert fate_of_the_copy(file, remade(file, quality=100)) == "a recompression"


@pytest.mark.parametrize("name", ["coffee", "chelsea", "astronaut"])
def test_a_blurred_copy_is_not_taken_for_the_original_of_a_sharpened_one(name):
    file = original("JPEG 75", name, blur=1)
    copy = COPIES["shrunk and enlarged again"](Image.open(io.BytesIO(file)))
    assert fate_of_the_copy(file, copy) == "related"


def test_a_copy_that_is_a_pixel_off_is_no_tie():
    file = original("JPEG 94")
    blurred = Image.open(io.BytesIO(file)).resize((200, 160)).resize((401, 320))
    assert fate_of_the_copy(file, encoded(blurred, "JPEG", quality=95)) == "related"


@pytest.mark.slow
def test_a_screens_repeated_blocks_are_no_trace(data):
    screens = sorted((data / "gb82_screens").glob("*.png"))
    assert screens
    for screen in screens:
        file = encoded(Image.open(screen).convert("RGB").crop((0, 0, 640, 480)), "PNG")
        for copy in (remade(file, quality=60), remade(file, quality=90), remade(file, 0.5, quality=80)):
            assert fate_of_the_copy(file, copy) in {"related", "a smaller copy", "a recompression"}, screen.name
