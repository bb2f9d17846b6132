"""Real files, and files made to be awkward, through whole jobs."""

import csv

import pytest

import iqa_dask
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.images.readers.jpeg_integrity import tidied


def test_every_awkward_file_gets_its_right_answer(data, client):
    results = iqa_dask.score(data / "awkward_files/expected.csv", metrics="psnr", client=client).to_dataframe()
    expected = list(csv.DictReader((data / "awkward_files/expected.csv").read_text().splitlines()))
    assert len(expected) > 50
    for wanted, row in zip(expected, results.itertuples(), strict=True):
        assert row.status in wanted["status"].split("|"), row
        assert row.status != "ok" or row.psnr >= float(wanted["min_psnr"]), row
        if wanted["image"].startswith(("no_", "stray_", "zero_padding")):
            assert row.notes, row
        if "_pq" in wanted["image"] or "_hlg" in wanted["image"]:
            assert "tone-mapped" in row.notes


@pytest.mark.parametrize("folder", ["camera_files", "biq2021", "in_the_wild"])
def test_no_real_file_is_damaged(folder, data):
    files = [file for file in (data / folder).rglob("*") if extension_of(file.name) in EXTENSIONS]
    assert len(files) >= 12
    for file in files:
        content = file.read_bytes()
        assert Opened(content, Rules()).pixels().size
        if content.startswith(b"\xff\xd8"):  # also by the slow path, which only odd files take
            assert tidied(content).notes == [], file.name
