"""Keeping and rejecting files."""

import json
import shutil
from pathlib import Path

import pytest

import iqa_dask
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from tests.audits.archives import listed, write
from tests.support.pictures import blurred, crop, save
from tests.support.tagging import exif

WASTE = "duplicate,near_duplicate"


@pytest.fixture
def triplets(archive, night):
    for name in ("a.bmp", "b.bmp", "c.bmp"):
        write(archive / name, 1)
    write(archive / "other.bmp", 2)
    night()


@pytest.mark.slow
def test_a_kept_file_is_never_listed_and_a_rejected_keeper_has_an_heir(triplets, cli, night):
    assert listed(cli, WASTE) == ["b.bmp", "c.bmp"]
    cli("mark", "audits", "--reject", "a.bmp")
    assert (listed(cli, WASTE), listed(cli, "rejected")) == (["a.bmp", "c.bmp"], ["a.bmp"])
    cli("mark", "audits", "--keep", "c.bmp")
    assert listed(cli, f"{WASTE},rejected") == ["a.bmp", "b.bmp"]
    assert night()["rejected"] == ["a.bmp"]
    assert listed(cli, f"{WASTE},rejected") == ["a.bmp", "b.bmp"]
    cli("mark", "audits", "--clear", "a.bmp", "c.bmp")
    assert (listed(cli, WASTE), listed(cli, "rejected")) == (["b.bmp", "c.bmp"], [])


def test_rejecting_a_whole_group_needs_a_confirmation(triplets, cli):
    cli("mark", "audits", "--reject", "a.bmp", "b.bmp")
    assert "--yes" in cli.refusal("mark", "audits", "--reject", "c.bmp", "other.bmp")
    assert listed(cli, f"{WASTE},rejected") == ["a.bmp", "b.bmp"]
    cli("mark", "audits", "--reject", "--yes", "c.bmp")
    assert listed(cli, "rejected") == ["a.bmp", "b.bmp", "c.bmp"]


@pytest.mark.slow
def test_a_decision_follows_renames_and_tags_and_lapses_with_the_picture(archive, cli, night):
    for number in range(3):
        save(archive / f"{number}.jpg", crop(number))
    night()
    cli("mark", "audits", "--reject", "0.jpg", archive / "1.jpg", "2.jpg")
    (archive / "0.jpg").rename(archive / "moved.jpg")
    save(archive / "0.jpg", crop(3))
    save(archive / "1.jpg", crop(1), exif=exif({270: "a caption"}))
    save(archive / "2.jpg", crop(2)[::-1])
    assert night()["rejected"] == ["1.jpg", "moved.jpg"]
    (archive / "moved.jpg").rename(archive / "again.jpg")
    (archive / "1.jpg").replace(archive / "2.jpg")
    assert night()["rejected"] == ["2.jpg", "again.jpg"]


@pytest.mark.slow
def test_a_kept_file_no_longer_counts_as_poor(archive, cli):
    save(archive / "soft.jpg", blurred(crop(0, 400, 400), 5))
    audit = "audit", archive, "--out", "audits", "--fail-on", "poor>0"
    cli(*audit, code=3)
    cli("mark", "audits", "--keep", "soft.jpg")
    assert listed(cli, "poor") == []
    assert cli(*audit, "--json").json["counts"]["poor"] == 0


@pytest.mark.slow
def test_a_decision_is_made_while_an_audit_holds_the_lease(triplets, cli, night):
    with ResultsFolder.find(Location.of("audits")).writing():
        assert iqa_dask.mark("audits", "other.bmp", reject=True) == {"other.bmp": "reject"}
    assert night()["rejected"] == ["other.bmp"]


def test_what_cannot_be_meant_or_read_is_refused(triplets, cli):
    assert "knows no file 'd.bmp'" in cli.refusal("mark", "audits", "--keep", "b.bmp", "d.bmp")
    assert "one of --keep" in cli.refusal("mark", "audits", "--keep", "--reject", "b.bmp")
    assert listed(cli, WASTE) == ["b.bmp", "c.bmp"]
    cli("mark", "audits", "--keep", "b.bmp")
    (stored,) = Path("audits/decisions").iterdir()
    shutil.copy(stored, "whole.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"format_version": 99}))
    assert "upgrade" in cli.refusal("list", "audits", "--finding", WASTE)
    stored.write_bytes(Path("whole.json").read_bytes()[:20])
    assert "damaged" in cli.refusal("list", "audits", "--finding", WASTE)
