"""Bursts, and the series that only look like them."""

import csv
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.audits.archives import kept, listed
from tests.support.cases import image
from tests.support.commands import require
from tests.support.pictures import as_bytes, blurred, noisy, save
from tests.support.tagging import exif
from tests.support.writers import dng

TAKEN, FRACTION, BIAS = 36867, 37521, 37380


def shoot(file, pixels, second, camera="A", minute=0, **tags):
    below = {TAKEN: f"2024:05:01 10:{minute + second // 60:02}:{second % 60:02}"}
    below |= {globals()[name.upper()]: value for name, value in tags.items()}
    save(file, noisy(pixels, 1, seed=second), quality=92, exif=exif({271: "Maker", 272: camera}, below))


def bursts():
    found = defaultdict(dict)
    with Path("audits/latest/bursts.csv").open() as file:
        for row in csv.DictReader(file):
            found[row["burst"]][row["image"]] = row["best"] == "true"
    return list(found.values())


@pytest.mark.slow
def test_only_clearly_softer_frames_of_true_bursts_are_outdone(archive, cli, quickly):
    scene = image("coffee")
    frame, soft = scene[:360, :400], blurred(scene[:360, :400], 2)
    for second, pixels in enumerate((soft, scene[4:364, 6:406], blurred(scene[:360, 3:403], 0.3))):
        shoot(archive / f"burst{second}.jpg", pixels, second)
    (archive / "burst1 copy.jpg").write_bytes((archive / "burst1.jpg").read_bytes())
    shoot(archive / "another camera.jpg", soft[:, ::-1], 1, camera="B")
    shoot(archive / "later.jpg", soft[::-1], 40)
    half = np.arange(400)[:, None] < 200
    series = {
        "exposure": [as_bytes(soft * 0.6), frame, as_bytes(soft * 1.4)],
        "focus": [np.where(half, frame, soft), np.where(half, soft, frame), soft],
        "panorama": [soft, scene[:360, 100:500], blurred(scene[:360, 200:], 2)],
    }
    for minute, (name, frames) in enumerate(series.items(), 1):
        for second, pixels in enumerate(frames):
            shoot(archive / f"{name}{second}.jpg", pixels, second, minute=5 * minute)
    for second in range(3):
        shoot(archive / f"bias{second}.jpg", (soft, frame)[second % 2], second, minute=20, bias=(second - 1) / 3)
    for step in range(6):
        shoot(archive / f"lapse{step}.jpg", (soft, frame)[step % 2], 3 * step, minute=30)

    assert "1 frame is outdone" in cli("audit", archive, "--out", "audits").out
    assert bursts() == [{"burst0.jpg": False, "burst1.jpg": True, "burst2.jpg": False}]
    assert listed(cli, "outdone") == ["burst0.jpg"]
    assert listed(cli, "duplicate,near_duplicate") == ["burst1 copy.jpg"]
    assert "Comparing" not in cli("audit", archive, "--out", "audits").err


def test_a_group_of_frames_from_a_tripod_keeps_the_one_that_is_best(archive, audit, cli, quickly):
    frame = image("coffee")[:360, :400]
    shoot(archive / "first.jpg", noisy(blurred(frame, 1.5), 4), 0)
    shoot(archive / "second.jpg", frame, 1)
    (archive / "first copy.jpg").write_bytes((archive / "first.jpg").read_bytes())
    _, members = audit()
    assert bursts() == [{"first.jpg": False, "second.jpg": True}]
    assert [(name, row["keep"], row["kind"], row["copy_of"]) for name, row in members.items()] == [
        ("second.jpg", "true", "exact", ""),
        ("first.jpg", "false", "related", ""),
        ("first copy.jpg", "false", "exact", "first.jpg"),
    ]
    assert listed(cli, "duplicate,near_duplicate") == ["first copy.jpg"]


@pytest.mark.parametrize(
    ("soft", "sharp", "raws", "keeper"),
    [("1", "2", "12", "2.dng"), ("2", "1", "12", "1.dng"), ("1", "2", "1", "2.jpg")],
)
def test_a_group_of_frames_has_all_their_raw_files_and_keeps_the_best(
    archive, audit, cli, quickly, soft, sharp, raws, keeper
):
    frame = image("coffee")[:360, :400]
    for name, pixels in ((soft, noisy(blurred(frame, 1.5), 4)), (sharp, frame)):
        shoot(archive / f"{name}.jpg", pixels, int(name))
        if name in raws:
            (archive / f"{name}.dng").write_bytes(dng(pixels))
    _, members = audit()
    assert sorted(members) == sorted(file.name for file in archive.iterdir())
    assert {(row["group"], row["kind"]) for row in members.values()} == {("1", "related")}
    assert (kept(members), listed(cli, "outdone")) == ([keeper], [f"{soft}.jpg"])


@pytest.mark.parametrize("raw_time", ["10:00:00", "10:00:01"])
def test_a_raw_file_makes_no_burst_with_its_own_jpeg(archive, audit, cli, quickly, raw_time):
    frame = image("coffee")[:360, :400]
    shoot(archive / "shot.jpg", frame, 0, fraction="25")
    (archive / "shot.dng").write_bytes(dng(blurred(frame, 1.5)))
    tags = ["-Make=Maker", "-Model=A", f"-DateTimeOriginal=2024:05:01 {raw_time}"]
    subprocess.run([require("exiftool"), "-q", "-overwrite_original", *tags, archive / "shot.dng"], check=True)
    _, members = audit()
    assert (bursts(), listed(cli, "outdone"), kept(members)) == ([], [], ["shot.dng"])


def test_a_frame_that_its_owner_is_about_to_delete_outdoes_no_other(archive, audit, cli, quickly):
    scene = image("coffee")
    shoot(archive / "the right smile.jpg", blurred(scene[:360, :400], 2), 0)
    shoot(archive / "to delete/sharp.jpg", scene[4:364, 6:406], 1)
    audit()
    assert (bursts(), listed(cli, "outdone")) == ([], [])


def test_an_outdone_frame_is_not_listed_along_with_the_one_that_outdid_it(archive, cli, quickly):
    scene = image("coffee")
    shoot(archive / "soft.jpg", blurred(scene[:360, :400], 2), 0)
    shoot(archive / "sharp.jpg", scene[4:364, 6:406], 1)
    cli("audit", archive, "--out", "audits")
    (archive / "sharp.jpg").rename(archive / "renamed.jpg")
    cli("audit", archive, "--out", "audits")
    assert listed(cli, "outdone") == ["soft.jpg"]
    assert listed(cli, "outdone,moved") == ["renamed.jpg"]


@pytest.mark.slow
def test_the_sharp_frame_of_each_real_triplet_is_best(data, archive, cli, quickly):
    for number, file in enumerate(sorted(data.glob("full_size/triplets/*"))):
        shoot(archive / f"{file.stem}.jpg", np.asarray(Image.open(file)), number % 3, minute=number // 3)
    cli("audit", archive, "--out", "audits")
    assert [[name[-5] for name, is_best in burst.items() if is_best] for burst in bursts()] == [["S"]] * 3
    assert len(listed(cli, "outdone")) == 6
