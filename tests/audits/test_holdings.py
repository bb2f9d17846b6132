"""Two files of one picture. The one that holds more must never be waste, and one that holds less should be."""

import io
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, ImageDraw, ImageFont

from tests.support import writers
from tests.support.near_copies import fate_of_the_copy, remade, verdicts_on
from tests.support.pictures import crop, encoded
from tests.support.tagging import FACE, FORMATS, box, exif, keywords, tagged, video, with_iptc, with_segment, xmp

PIXELS = crop(0, 96, 128)
JPEG, PNG = encoded(PIXELS, "JPEG", quality=90), encoded(PIXELS)
STATEMENTS = {
    "a capture time": {"exif": exif(below={36867: "2021:05:01 10:00:00"})},
    "GPS": {"exif": exif(gps={1: "N", 2: (10.0, 20.0, 30.0)})},
    "camera settings": {"exif": exif({271: "Maker"})},
    "a caption": {"exif": exif({270: "The harbour"})},
    "keywords": {"xmp": xmp(keywords("boat"))},
    "a rating": {"xmp": xmp(attributes='xmp:Rating="5"')},
    "faces": {"xmp": xmp(FACE.format("Ada"))},
    "an orientation": {"xmp": xmp(attributes='tiff:Orientation="6"')},
}


def with_riff_chunk(webp, kind, body):
    rest = webp[8:] + kind + len(body).to_bytes(4, "little") + body
    return b"RIFF" + len(rest).to_bytes(4, "little") + rest


def frames(form):
    return encoded(PIXELS, form, save_all=True, append_images=[Image.fromarray(crop(1, 96, 128))], lossless=True)


def waste_among(*files):
    return [verdict.place for verdict in verdicts_on(files) if verdict.keeper != verdict.place]


@pytest.mark.parametrize("form", FORMATS)
def test_the_file_that_says_more_is_kept_and_two_that_each_say_something_both_are(form):
    bare = tagged(PIXELS, form)
    other = tagged(PIXELS, form, exif({315: "An author"}))
    for topic, statement in STATEMENTS.items():
        if form in ("TIFF", "HEIC", "AVIF") and topic == "an orientation":  # their writers move that
            continue
        file = tagged(PIXELS, form, **statement)
        assert waste_among(bare, file) == [0], topic
        whys = [verdict.why for verdict in verdicts_on([file, other])]
        assert whys == [f"it has {topic} that the other lacks", "it has an author that the other lacks"]


MORE = {
    "IPTC": lambda: (JPEG, with_iptc(JPEG, 25, b"boat")),
    "a comment": lambda: (JPEG, with_segment(JPEG, 0xFE, b"Granny's house")),
    "thermal samples": lambda: (JPEG, with_segment(JPEG, 0xE1, b"FLIR\0\1\0\0samples")),
    "a small video": lambda: (JPEG, JPEG + video()),
    "a gain map behind a JPEG": lambda: (JPEG, JPEG + encoded(PIXELS[::8, ::8, 0], "JPEG")),
    "PNG text": lambda: (PNG, writers.with_chunk(PNG, b"zTXt", b"prompt\0\0" + zlib.compress(b"a cat"))),
    "a private chunk": lambda: (PNG, writers.with_chunk(PNG, b"mkBF", b"layers")),
    "a chunk of WebP": lambda: (webp := encoded(PIXELS, "WEBP"), with_riff_chunk(webp, b"PSAI", b"layers")),
    "a motion HEIC": lambda: (heic := writers.heic(PIXELS), heic + box(b"mpvd", video())),
    "a fourth channel": lambda: (
        writers.tiff(PIXELS),
        writers.tiff(np.dstack([PIXELS, PIXELS[::-1, :, 0]]), photometric="rgb", extrasamples=[0]),
    ),
    "channels of JPEG XL": lambda: (
        bytes(imagecodecs.jpegxl_encode(PIXELS[..., 0].copy(), lossless=True)),
        bytes(
            imagecodecs.jpegxl_encode(PIXELS.transpose(2, 0, 1).copy(), lossless=True, planar=True, photometric="gray")
        ),
    ),
    "layers": lambda: (writers.tiff(PIXELS), writers.tiff(PIXELS, extratags=[(37724, 7, 6, b"layers", True)])),
    "a tag of a scanner": lambda: (writers.tiff(PIXELS), writers.tiff(PIXELS, extratags=[(65001, 3, 1, 7, True)])),
    **{f"frames of {form}": lambda form=form: (PNG, frames(form)) for form in ("TIFF", "PNG", "WEBP")},
    "a turn": lambda: (JPEG, encoded(PIXELS, "JPEG", quality=90, exif=exif({274: 6}))),
}


@pytest.mark.parametrize("part", MORE)
def test_a_file_with_a_further_part_is_not_the_waste(part):
    bare, richer = MORE[part]()
    assert 1 not in waste_among(bare, richer)
    assert len({verdict.head for verdict in verdicts_on([bare, richer])}) == 1


def test_a_part_that_the_keeper_has_too_is_no_reason_to_keep_a_file():
    captioned = with_iptc(JPEG, 120, b"Harbour")
    assert waste_among(JPEG + video(), captioned + video()) == [0]
    assert waste_among(JPEG + video(), captioned + video(1)) == []


def test_what_describes_the_encoding_does_not_save_an_export():
    taken = {36867: "2021:05:01 10:00:00"}
    original = encoded(crop(0), "JPEG", quality=95, exif=exif({271: "Maker", 274: 1, 305: "Firmware"}, taken))
    about_it = exif({271: "Maker", 282: 240.0, 305: "Editor", 306: "2024:01:01 09:00:00"}, taken | {40962: 96})
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    export = remade(original, 0.5, exif=about_it, xmp=xmp(attributes='xmp:CreatorTool="Editor"'), icc_profile=srgb)
    assert fate_of_the_copy(original, with_segment(export, 0xFE, b"Lavc60.3.100\0")) == "a smaller copy"


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fractions", [("0", "5"), ("120", "125"), ("12345", "12346")])
def test_frames_a_fraction_of_a_second_apart_are_both_kept(form, fractions):
    files = [tagged(PIXELS, form, exif(below={36867: "2021:05:01 10:00:00", 37521: one})) for one in fractions]
    assert [verdict.why for verdict in verdicts_on(files)] == ["it was taken at another moment"] * 2


def test_files_that_are_turned_in_two_ways_are_both_kept():
    assert waste_among(*(encoded(PIXELS, "JPEG", exif=exif({274: turn})) for turn in (6, 8))) == []


@pytest.mark.parametrize(("form", "factor"), [("PNG", 1), ("JPEG", 1), ("WEBP", 1), ("JPEG", 0.7), ("PNG", 0.7)])
def test_one_digit_beside_a_photograph_tells_screenshots_apart(form, factor):
    def screenshot(amount):
        screen = Image.new("RGB", (1600, 500), "white")
        screen.paste(Image.fromarray(crop(0)).resize((1600, 330)))
        ImageDraw.Draw(screen).text((90, 400), f"Amount due: {amount}", "#555", ImageFont.load_default(12))
        return encoded(screen, compress_level=1)

    assert waste_among(screenshot("136.00"), remade(screenshot("138.00"), factor, form=form, quality=90)) == []


def test_a_lossless_file_is_never_the_waste_of_a_lossy_one():
    assert waste_among(JPEG, encoded(Image.open(io.BytesIO(JPEG)), "TIFF")) == []
    assert waste_among(PNG, writers.tiff(PIXELS)) == [1]
