"""Lost data is `damaged`, and nothing else is."""

import re

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.readers import raw
from iqa_dask.images.readers.jpeg_integrity import Doubt, tidied
from tests.support.commands import ROOT
from tests.support.damage import FAULTS, FORMATS, outcomes
from tests.support.pictures import crop, encoded
from tests.support.writers import dng

PICTURE = crop(1, 120, 168)
JPEGS = {
    "baseline": {},
    "optimised": {"optimize": True, "subsampling": 0},
    "restarts": {"restart_marker_blocks": 7},
    "progressive": {"progressive": True},
    "progressive with restarts": {"progressive": True, "restart_marker_rows": 2, "subsampling": 1},
}


def decoded(data):
    opened = Opened(bytes(data), Rules())
    return opened.pixels(), opened.notes


def status(data):
    try:
        decoded(data)
    except RowError as error:
        return error.status
    return "ok"


def promised(name):
    """The faults that the manual's table says are always caught."""
    manual = (ROOT / "tests/inputs/damage.md").read_text()
    shares = re.search(rf"^\| {re.escape(name)} \| (\d.*) \|$", manual, re.MULTILINE)[1].split(" | ")
    return [fault for fault, share in zip(FAULTS, shares, strict=True) if share == "100%"]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("trials", [6, pytest.param(80, marks=pytest.mark.slow)])
def test_a_loss_is_damage_or_changes_nothing_or_the_manual_says_that_it_can_be_missed(name, trials):
    assert "cut" in promised(name)
    for fault in promised(name):
        assert outcomes(name, fault, pictures=1, trials=trials, seed=trials).keys() <= {"damaged", "unchanged"}, fault


@pytest.mark.parametrize("name", FORMATS)
def test_a_picture_that_is_really_half_black_is_whole(name):
    half_black = PICTURE.copy()
    half_black[60:] = 0
    assert status(FORMATS[name][1](half_black)) == status(FORMATS[name][1](half_black * 0)) == "ok"


@pytest.mark.parametrize("kind", JPEGS)
def test_the_walk_through_a_jpeg_ends_where_libjpeg_stopped_writing(kind):
    for size in (1, 17, 120):
        data = encoded(PICTURE[:size, : size + 9], "JPEG", **JPEGS[kind])
        assert tidied(data) == (data, [], Doubt.NONE)


@pytest.mark.parametrize("kind", JPEGS)
def test_an_untidy_jpeg_is_whole_with_a_note(kind):
    data, noise = encoded(PICTURE, "JPEG", **JPEGS[kind]), np.random.default_rng(0).bytes(3000)
    video = b"\0\0\0\x18ftypmp42" + noise
    untidy = [data[:-2] + ending for ending in (b"", bytes(900), video, encoded(PICTURE[:8], "JPEG"))]
    untidy += [data + video, data[:-2] + noise[:13] + data[-2:], data[:-2] + b"\x55" * 900 + data[-2:]]
    if "restarts" in kind:
        untidy.append(re.sub(rb"(?=\xff[\xd0-\xd7])", b"a\xff\xe1bcdefghijk", data))
    for variant in untidy:
        pixels, notes = decoded(variant)
        assert_array_equal(pixels, decoded(data)[0])
        assert notes
    assert status(data[: len(data) * 3 // 4] + video) == "damaged"


@pytest.mark.parametrize("options", [{"bitspersample": 12}, {"lossless": True, "bitspersample": 12}])
def test_unusual_jpegs_are_checked_too(options):
    data = bytes(imagecodecs.jpeg8_encode(PICTURE.astype(np.uint16) * 16, **options))
    assert [status(data), status(data[:3000] + bytes(512) + data[3512:])] == ["ok", "damaged"]


def test_a_thumbnail_is_not_taken_for_the_picture_when_the_start_of_the_exif_is_lost():
    data = encoded(PICTURE, "JPEG", exif=b"Exif\0\0" + bytes(40) + encoded(PICTURE[:16, :16], "JPEG"))
    for lost in (30, 70):
        assert status(data[:20] + bytes(lost) + data[20 + lost :]) == "damaged"


def test_zeros_in_a_cameras_raw_are_damage_only_where_the_sensors_samples_were():
    data = dng(crop(0, 256, 320))
    assert raw.open_raw(data + bytes(100_000)).load(1).shape == (256, 320, 3)
    with pytest.raises(RowError, match="zeros"):
        raw.open_raw(data[:-100_000] + bytes(100_000)).load(1)
