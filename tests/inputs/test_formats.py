"""The same picture gives the same pixels however it was saved."""

import io
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import png
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps

from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.picture import Picture
from tests.support.pictures import blurred, crop, encoded
from tests.support.writers import dng, heic, linear, psd, tiff

RGB = blurred(crop(0, 64, 80), 1)
GREY = RGB[..., 1]
DEEP = RGB.astype(np.uint16) * 250 + np.arange(80, dtype=np.uint16)[:, None]
OTHER = Image.fromarray(255 - RGB)


def pixels(data, **rules):
    return Picture(Opened(data, Rules(**rules)).pixels()).rgb.astype(float)


def refusal(data, **rules):
    with pytest.raises(RowError) as caught:
        pixels(data, **rules)
    return caught.value


def as_rgb(array):
    return array if array.ndim == 3 else np.dstack([array] * 3)


LOSSLESS = {
    "png": (lambda: encoded(RGB), RGB),
    "grey png": (lambda: encoded(GREY), GREY),
    "16-bit png": (lambda: imagecodecs.png_encode(DEEP), DEEP / 257),
    "16-bit grey png": (lambda: imagecodecs.png_encode(DEEP[..., 0].copy()), DEEP[..., 0] / 257),
    "1-bit png": (lambda: encoded(GREY > 100), (GREY > 100) * 255),
    "animated png": (lambda: encoded(RGB, save_all=True, append_images=[OTHER.copy()]), RGB),
    "tiff": (lambda: tiff(RGB), RGB),
    "tiled lzw tiff": (lambda: tiff(RGB, tile=(16, 16), compression="lzw"), RGB),
    "bigtiff": (lambda: tiff(RGB, bigtiff=True), RGB),
    "planar tiff": (lambda: tiff(np.moveaxis(RGB, 2, 0), planarconfig="separate", photometric="rgb"), RGB),
    "multi-page tiff": (lambda: encoded(RGB, "TIFF", save_all=True, append_images=[OTHER.copy()]), RGB),
    "16-bit big-endian tiff": (lambda: tiff(DEEP, byteorder=">"), DEEP / 257),
    "white-is-zero tiff": (lambda: tiff(255 - GREY, photometric="miniswhite"), GREY),
    "fax tiff": (lambda: encoded(GREY > 100, "TIFF", compression="group4"), (GREY > 100) * 255),
    "cmyk tiff": (lambda: encoded(Image.fromarray(RGB).convert("CMYK"), "TIFF"), RGB),
    "webp": (lambda: encoded(RGB, "WEBP", lossless=True), RGB),
    "animated webp": (lambda: encoded(RGB, "WEBP", lossless=True, save_all=True, append_images=[OTHER.copy()]), RGB),
    "jpeg 2000": (lambda: encoded(RGB, "JPEG2000"), RGB),
    "16-bit jpeg 2000": (lambda: imagecodecs.jpeg2k_encode(DEEP, level=0), DEEP / 257),
    "jpeg xl": (lambda: imagecodecs.jpegxl_encode(RGB, lossless=True), RGB),
    "psd": (lambda: psd(RGB), RGB),
    "16-bit psb": (lambda: psd(DEEP, version=2), DEEP / 257),
    "zipped psd with a spot channel": (lambda: psd(np.dstack([RGB, GREY]), compression=2), RGB),
    "grey psd of differences": (lambda: psd(DEEP[..., 0], mode=1, compression=3), DEEP[..., 0] / 257),
    "cmyk psd": (lambda: psd(np.dstack([RGB, np.full_like(GREY, 255)]), mode=4, compression=0), RGB),
    "indexed psd": (lambda: psd(GREY, mode=2, palette=bytes(range(255, -1, -1)) * 3), 255 - GREY),
    "dib": (lambda: encoded(RGB, "BMP")[14:], RGB),
    "bmp": (lambda: encoded(RGB, "BMP"), RGB),
    "gif": (lambda: encoded(GREY, "GIF", save_all=True, append_images=[OTHER.convert("L")]), GREY),
    "ppm": (lambda: encoded(RGB, "PPM"), RGB),
    "16-bit ppm": (lambda: b"P6\n# note\n80 64\n65535\n" + DEEP.astype(">u2").tobytes(), DEEP / 257),
    "pbm": (lambda: encoded(GREY > 100, "PPM"), (GREY > 100) * 255),
}
LOSSY = {
    "jpeg": (lambda: encoded(RGB, "JPEG", quality=95), RGB),
    "progressive jpeg": (lambda: encoded(RGB, "JPEG", quality=95, progressive=True), RGB),
    "grey jpeg": (lambda: encoded(GREY, "JPEG", quality=95), GREY),
    "cmyk jpeg": (lambda: encoded(Image.fromarray(RGB).convert("CMYK"), "JPEG", quality=95), RGB),
    "multi-picture jpeg": (lambda: encoded(RGB, "MPO", quality=95, save_all=True, append_images=[OTHER.copy()]), RGB),
    "jpeg in tiff": (lambda: tiff(RGB, compression="jpeg", compressionargs={"level": 95}), RGB),
    "avif": (lambda: encoded(RGB, "AVIF", quality=95), RGB),
    "heic": (lambda: heic(RGB), RGB),
}


@pytest.mark.parametrize("form", LOSSLESS)
def test_lossless_forms(form):
    assert_allclose(pixels(bytes(LOSSLESS[form][0]())), as_rgb(LOSSLESS[form][1]), atol=1e-3)


@pytest.mark.parametrize("form", LOSSY)
def test_lossy_forms(form):
    assert np.abs(pixels(LOSSY[form][0]()) - as_rgb(LOSSY[form][1])).mean() < 2


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "GIF", "BMP"])
def test_palettes(kind):
    indexed = Image.fromarray(RGB).quantize(40)
    assert_allclose(pixels(encoded(indexed, kind)), indexed.convert("RGB"), atol=1e-2)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_all_orientations_show_one_picture(kind, orientation):
    turns = Image.Transpose
    undone = {2: turns.FLIP_LEFT_RIGHT, 3: turns.ROTATE_180, 4: turns.FLIP_TOP_BOTTOM, 5: turns.TRANSPOSE}
    undone |= {6: turns.ROTATE_90, 7: turns.TRANSVERSE, 8: turns.ROTATE_270}
    stored = Image.fromarray(RGB).transpose(undone[orientation]) if orientation > 1 else RGB
    (exif := Image.Exif())[274] = orientation
    assert_array_equal(pixels(encoded(stored, kind, exif=exif, lossless=True)), RGB)


def test_orientation_survives_broken_exif():
    entries = struct.pack("<HHII", 271, 2, 9999, 0xFFFFFF) + struct.pack("<HHII", 274, 3, 1, 6)
    data = encoded(RGB, "JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\x50\0" + entries)
    opened = Opened(data, Rules())
    assert (opened.pixels().shape, opened.notes) == ((80, 64, 3), ["EXIF orientation 6 applied"])


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "JPEG"])
def test_a_wide_gamut_original_equals_its_srgb_copy(kind):
    primaries = [0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1]
    p3 = bytes(imagecodecs.cms_profile("rgb", whitepoint=[0.3127, 0.329, 1], primaries=primaries, gamma=2.2))
    vivid = (RGB * [1, 0.55, 0.3]).astype(np.uint8) + np.uint8([0, 40, 40])
    wide = ImageCms.profileToProfile(Image.fromarray(vivid), ImageCms.createProfile("sRGB"), io.BytesIO(p3))
    assert np.abs(np.array(wide, float) - vivid).mean() > 3
    assert (
        np.abs(
            pixels(encoded(wide, kind, icc_profile=p3, lossless=True, **{"quality": 98} if kind == "JPEG" else {}))
            - vivid
        ).mean()
        < 1.5
    )


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
def test_alpha_is_composited_on_white(kind):
    alpha = np.tile(np.uint8([0, 128, 255, 255]), (64, 20))[..., None]
    expected = RGB * (alpha / 255) + (255 - alpha)
    assert_allclose(pixels(encoded(np.dstack([RGB, alpha]), kind, lossless=True)), expected, atol=0.51)


def test_floating_point_files_need_a_range():
    data = tiff((RGB / 255).astype(np.float32), photometric="rgb")
    assert (refusal(data).status, "--data-range" in refusal(data).reason) == ("unsupported", True)
    assert_array_equal(pixels(data, data_range=1), RGB)


@pytest.mark.parametrize("lossless_jpeg", [False, True])
@pytest.mark.parametrize(("gain", "stops"), [(1, 0), (1 / 8, 0), (1 / 4, 2)])
def test_raw_is_developed_as_bright_as_it_was_exposed(gain, stops, lossless_jpeg):
    data = dng(RGB, gain, main_tags=[(50730, "2i", 1, (stops, 1))], lossless_jpeg=lossless_jpeg)
    assert linear(pixels(data)).mean() == pytest.approx(linear(RGB).mean() * gain * 2**stops, rel=0.03)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_raw_is_cropped_and_then_turned(orientation):
    area, origin, size = (50829, "H", 4, (2, 4, 62, 78)), (50719, "H", 2, (7, 3)), (50720, "2I", 2, (120, 2, 50, 1))
    shown = pixels(dng(RGB, tags=[area, origin, size], main_tags=[(274, "H", 1, orientation)]))
    expected = Image.fromarray(RGB[5:55, 11:71])
    expected.getexif()[274] = orientation
    assert np.abs(shown - ImageOps.exif_transpose(expected)).mean() < 2


def test_the_picture_behind_a_thumbnail_is_scored_or_is_known_to_be_lost():
    for in_a_subdirectory in (0, 1):
        with tifffile.TiffWriter(out := io.BytesIO()) as file:
            file.write(RGB[::8, ::8], subfiletype=1, subifds=in_a_subdirectory, metadata=None)
            file.write(RGB, metadata=None)
        assert_array_equal(pixels(out.getvalue()), RGB)
        assert refusal(out.getvalue()[:520]).status == "damaged"


def test_a_valid_file_that_cannot_be_read_is_unsupported_and_never_damaged():
    tiff_of_unknown_compression = tiff(RGB).replace(b"\3\1\3\0\1\0\0\0\1\0", b"\3\1\3\0\1\0\0\0\x39\x30")
    for data in (
        tiff_of_unknown_compression,
        tiff(GREY.astype(np.complex64)),
        encoded(RGB, "JPEG").replace(b"\xff\xc0", b"\xff\xc5", 1),
        psd(RGB, resources=[(1057, b"\0\0\0\1\0")]),
        psd(RGB.astype(np.float32), compression=0),
        encoded(RGB, "QOI"),
        b"version https://git-lfs.github.com/spec/v1\n",
    ):
        assert refusal(data).status == "unsupported", data[:20]


def test_unknown_content_is_damage_only_under_an_images_name():
    for name, status in (("a.jpg", "damaged"), ("a.tga", "unsupported"), ("dump.raw", "unsupported")):
        with pytest.raises(RowError) as caught:
            Opened(encoded(RGB, "TGA"), Rules(), name)
        assert caught.value.status == status


@pytest.mark.parametrize(
    ("extra", "module", "make"), [("raw", "rawpy", lambda: dng(RGB)), ("heic", "pillow_heif", lambda: heic(RGB))]
)
def test_an_absent_extra_is_named(extra, module, make, monkeypatch):
    data = make()
    monkeypatch.setitem(sys.modules, module, None)
    assert (refusal(data).status, f"pip install 'iqa-dask[{extra}]'" in refusal(data).reason) == ("unsupported", True)


@pytest.mark.parametrize(
    "form", [form for form in LOSSLESS | LOSSY if not form.startswith(("multi", "animated", "gif"))]
)
def test_truncated_files_are_damaged(form):
    data = bytes((LOSSLESS | LOSSY)[form][0]())
    assert refusal(data[: len(data) * 2 // 3]).status == "damaged"


def test_a_hole_in_a_jpeg_is_damage_but_stray_bytes_are_not():
    data = encoded(crop(0), "JPEG", quality=90)
    assert refusal(data[:3000] + data[5000:]).status == refusal(b"").status == "damaged"
    tables = data.index(b"\xff\xdb")
    for harmless in (data[:tables] + b"\0\1\2" + data[tables:], data[:-2] + bytes(40) + data[-2:], data + b"trailer"):
        assert_array_equal(pixels(harmless), pixels(data))


def test_limits_are_judged_from_the_header():
    def claiming(width, height):
        header = b"IHDR" + struct.pack(">II", width, height) + encoded(RGB)[24:29]
        return encoded(RGB)[:12] + header + struct.pack(">I", zlib.crc32(header)) + encoded(RGB)[33:]

    assert [Opened(claiming(*size), Rules()).shape for size in ((16320, 12240), (14000, 14000))] == [
        (12240, 16320),
        (14000, 14000),
    ]
    assert refusal(claiming(100_000, 100_000)).status == refusal(encoded(RGB), max_pixels=5000).status == "too_large"


@pytest.mark.parametrize("form", LOSSLESS | LOSSY)
@settings(max_examples=12)
@given(place=st.floats(0, 1, exclude_max=True), filler=st.binary(max_size=6), cut=st.booleans())
def test_altered_files_give_pixels_or_a_reason(form, place, filler, cut):
    data = bytes((LOSSLESS | LOSSY)[form][0]())
    at = int(place**3 * len(data))
    try:
        assert pixels(data[:at] + filler + (b"" if cut else data[at + len(filler) :]), max_pixels=10**6).size
    except RowError as error:
        assert error.status in ("damaged", "unsupported", "too_large")


def test_pngsuite_against_pypng(data):
    files = sorted(file for file in data.glob("pngsuite/[!x]*.png") if b"cHRM" not in file.read_bytes())
    assert len(files) > 100
    for file in files:
        reader = png.Reader(bytes=file.read_bytes())
        reader.preamble()
        reader.sbit = None  # a hint, which does not change the samples
        width, height, rows, about = reader.asRGBA()
        samples = np.array(list(rows), float).reshape(height, width, 4) / (2 ** about["bitdepth"] - 1)
        if (gamma := about.get("gamma")) and abs(1 / gamma - 2.2) > 0.05:
            light = samples[..., :3] ** (1 / gamma)
            samples[..., :3] = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
        expected = 255 * (samples[..., :3] * samples[..., 3:] + 1 - samples[..., 3:])
        assert_allclose(pixels(file.read_bytes()), expected, atol=1.01, err_msg=file.name)


def test_pngsuites_invalid_files_are_refused_or_read_whole(data):
    for file in data.glob("pngsuite/x*.png"):
        try:
            assert pixels(file.read_bytes()).shape == (32, 32, 3)
        except RowError as error:
            assert error.status == "damaged"


def test_camera_files_against_pillow(data):
    for file in data.glob("camera_files/*.jpg"):
        shown = ImageOps.exif_transpose(Image.open(file))
        if profile := shown.info.get("icc_profile"):
            shown = ImageCms.profileToProfile(shown, io.BytesIO(profile), ImageCms.createProfile("sRGB"))
        assert np.abs(pixels(file.read_bytes()) - shown.convert("RGB")).mean() < 1, file.name
    assert all(pixels(file.read_bytes()).std() > 10 for file in data.glob("camera_files/*"))
