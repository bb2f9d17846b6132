"""Each way of losing data passes the recommended limits, and housekeeping does not."""

import os
import re
import shutil

import pytest

from iqa_dask.audits.findings import RECOMMENDED_LIMITS
from tests.audits.archives import rot, write, write_other
from tests.support.commands import ROOT

# The quick metric of these tests has no scale, without which a limit on `worse` is refused.
FLAGS = ("--other-files", "--fail-on", RECOMMENDED_LIMITS.replace("worse>0,", ""))


@pytest.fixture
def filled(archive, night):
    for seed in range(12):
        write(archive / f"{'trip' if seed < 9 else 'home'}/{seed}.bmp", seed)
    write_other(archive / "home/film.mov")
    night(*FLAGS)
    return archive


@pytest.mark.slow
def test_eight_of_nine_stands_until_it_is_accepted_and_that_accepts_no_rot(filled, night, cli):
    for seed in range(8):
        (filled / f"trip/{seed}.bmp").unlink()
    assert night(*FLAGS, code=3)["vanished"] == ["trip/"]
    assert night.found["vanished"]["trip/"]["detail"].startswith("8 of its files have gone, and it has 1")
    for seed in range(20, 30):
        write(filled / f"trip/{seed}.bmp", seed)
    rot(filled / "trip/8.bmp")
    assert night(*FLAGS, code=3)["vanished"] == ["trip/"]
    cli("accept", "audits", cli("list", "audits", "--finding", "vanished").out.strip())
    assert night(*FLAGS, code=3) == {"corrupted": ["trip/8.bmp"]}


@pytest.mark.slow
def test_most_of_the_archive_stands_though_no_folder_has_lost_two(archive, night, cli):
    files = [write(archive / f"{seed}/a.bmp", seed) for seed in range(5)]
    night()
    for file in files[:3]:
        file.unlink()
    assert night()["vanished"] == ["./"]
    assert cli("list", "audits", "--finding", "vanished").out == f"{archive}\n"
    assert cli("accept", "audits", archive, "--json").json == {"accepted": 0, "forgotten": 3}
    assert night() == {}


@pytest.mark.slow
def test_files_that_moved_or_were_waste_are_no_loss(filled, night, cli):
    shutil.copytree(filled / "trip", filled / "trip copy")
    (filled / "empty.txt").touch()
    night(*FLAGS)
    (filled / "empty.txt").unlink()
    for path in cli("list", "audits", "--finding", "duplicate").out.splitlines():
        os.unlink(path)  # noqa: PTH108
    (filled / "home").rename(filled / "house")
    assert night(*FLAGS).keys() == {"moved", "removed"}


@pytest.mark.slow
def test_waste_is_lost_when_its_keeper_goes_too(filled, night):
    shutil.copytree(filled / "trip", filled / "trip copy")
    night(*FLAGS)
    shutil.rmtree(filled / "trip"), shutil.rmtree(filled / "trip copy")
    assert night(*FLAGS, code=3)["vanished"] == ["trip copy/", "trip/"]


LOSSES = {
    "one file deleted": ("lost", lambda folder: (folder / "trip/0.bmp").unlink()),
    "a video deleted": ("lost", lambda folder: (folder / "home/film.mov").unlink()),
    "a picture cut": ("newly_damaged", lambda folder: os.truncate(folder / "trip/0.bmp", 1200)),
    "a video cut": ("worse", lambda folder: os.truncate(folder / "home/film.mov", 1000)),
    "a picture encrypted": ("newly_damaged", lambda folder: write_other(folder / "trip/0.bmp")),
    "a picture replaced by a document": ("worse", lambda folder: (folder / "trip/0.bmp").write_bytes(b"%PDF-1.4")),
    "a video that rots": ("corrupted", lambda folder: rot(folder / "home/film.mov")),
    "a link that breaks": ("missing", lambda folder: (folder / "trip/link.bmp").symlink_to("nowhere")),
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_passes_a_recommended_limit(loss, filled, night):
    finding, lose = LOSSES[loss]
    lose(filled)
    assert finding in night("--other-files")
    assert f"{finding}>0" in RECOMMENDED_LIMITS.split(",")


@pytest.mark.parametrize(
    "file",
    [
        "docs/audits.md",
        "docs/guides/nightly-audit.md",
        "jobs/nightly-audit.toml",
        "deploy/systemd/iqa-dask-audit.service",
        "deploy/audit.sbatch",
        "deploy/compose.yaml",
    ],
)
def test_one_set_of_limits_is_recommended_everywhere(file):
    assert set(re.findall(r"(?:\w+>0,)+\w+>0", (ROOT / file).read_text())) == {RECOMMENDED_LIMITS}
