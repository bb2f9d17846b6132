"""Quarantine, restore and repair."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.audits.archives import overwrite, rot, write, write_other
from tests.support.commands import ROOT, finish, start

WASTE = "--finding", "duplicate,rejected"


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file() and "iqa-dask" not in str(file))
    return {str(file.relative_to(folder)): (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


@pytest.fixture
def doubled(archive, night, cli):
    """Two copies of one name, and a rejected picture with a sidecar."""
    for name, seed in {"a.bmp": 1, "b.bmp": 2, "x/same.bmp": 1, "y/same.bmp": 2, "z/bad.bmp": 3}.items():
        write(archive / name, seed)
    write_other(archive / "z/bad.xmp")
    night("--other-files")
    cli("mark", "audits", "--reject", "z/bad.bmp")
    return contents(archive)


@pytest.mark.parametrize("aside", ["aside", "archive/aside"])
@pytest.mark.slow
def test_there_and_back_without_an_alarm(doubled, archive, cli, night, aside):
    moved = ["x/same.bmp", "y/same.bmp", "z/bad.bmp", "z/bad.xmp"]
    rehearsed = cli("quarantine", "audits", *WASTE, "--to", aside, "--dry-run", "--json").json
    assert sorted(file["image"] for file in rehearsed["done"]) == moved
    assert (contents(archive), Path(aside).exists()) == (doubled, False)

    assert "z/bad.xmp" in cli("quarantine", "audits", *WASTE, "--to", aside).out
    assert contents(aside) == {name: doubled[name] for name in moved}
    assert cli("quarantine", "audits", *WASTE, "--to", aside, "--json").json["done"] == []
    assert night("--other-files", "--fail-on", "lost>0") == {"quarantined": moved}

    cli("restore", aside, "z/bad.bmp")
    assert sorted(contents(aside)) == moved[:2]
    cli("restore", aside)
    assert contents(archive) == doubled
    assert not {"lost", "corrupted", "changed"} & night("--other-files").keys()


def test_a_file_stays_if_it_or_its_keeper_is_not_as_the_audit_saw_it(doubled, archive, cli):
    rot(archive / "a.bmp")
    rot(archive / "y/same.bmp")
    write(Path("aside/z/bad.bmp"), 9)
    before = contents(archive), contents("aside")
    outcome = cli("quarantine", "audits", *WASTE, "--to", "aside", "--json").json
    assert (outcome["done"], len(outcome["left"])) == ([], 3)
    assert (contents(archive), contents("aside")) == before


def test_a_sidecar_that_serves_another_file_stays(archive, cli, night):
    write(archive / "IMG.bmp", 1)
    write_other(archive / "IMG.mov")
    write_other(archive / "IMG.xmp")
    write_other(archive / "IMG.bmp.json")
    night()
    cli("mark", "audits", "--reject", "IMG.bmp")
    cli("quarantine", "audits", *WASTE, "--to", "aside")
    assert sorted(contents("aside")) == ["IMG.bmp", "IMG.bmp.json"]


def test_restore_never_overwrites(doubled, archive, cli):
    cli("quarantine", "audits", *WASTE, "--to", "aside")
    newer = write(archive / "z/bad.bmp", 9).read_bytes()
    assert "another file has its name" in cli("restore", "aside", code=1).err
    assert ((archive / "z/bad.bmp").read_bytes(), sorted(contents("aside"))) == (newer, ["z/bad.bmp", "z/bad.xmp"])


@pytest.mark.slow
def test_a_file_lost_after_it_was_restored_raises_the_alarm(archive, cli, night):
    write(archive / "a.bmp", 1)
    write(archive / "b.bmp", 2)
    night()
    cli("mark", "audits", "--reject", "b.bmp")
    cli("quarantine", "audits", *WASTE, "--to", "aside")
    cli("restore", "aside")
    cli("mark", "audits", "--clear", "b.bmp")
    (archive / "b.bmp").unlink()
    assert night()["lost"] == ["b.bmp"]


def test_repair_takes_only_the_last_good_content(archive, cli, night):
    for number, name in enumerate(["renamed.bmp", "twin.bmp", "hopeless.bmp"]):
        write(archive / name, number)
    write(archive / "z/twin.bmp", 1)
    night()
    good = contents(archive)
    Path("backup/deep").mkdir(parents=True)
    shutil.copy(archive / "renamed.bmp", "backup/deep/0001.dat")
    write(Path("backup/hopeless.bmp"), 7)
    for name in ("renamed.bmp", "twin.bmp", "hopeless.bmp"):
        rot(archive / name)
    assert night()["corrupted"] == ["hopeless.bmp", "renamed.bmp", "twin.bmp"]
    bad = contents(archive)

    cli("repair", "audits", "--from", "backup", "--dry-run", code=1)
    assert contents(archive) == bad
    outcome = cli("repair", "audits", "--from", "backup", "--json", code=1).json
    assert [file["image"] for file in outcome["left"]] == ["hopeless.bmp"]
    assert contents(archive) == good | {"hopeless.bmp": bad["hopeless.bmp"]}
    assert {data for data, _ in contents(outcome["kept_in"]).values()} == {bad["renamed.bmp"][0], bad["twin.bmp"][0]}
    assert night()["corrupted"] == ["hopeless.bmp"]


def test_repair_leaves_a_file_that_was_edited_since_the_audit(archive, cli, night):
    shutil.copy(write(archive / "a.bmp", 1), write(Path("backup/a.bmp"), 1).with_name("b.bmp"))
    night()
    rot(archive / "a.bmp")
    night()
    overwrite(archive / "a.bmp", edited := os.urandom(100))
    assert "changed since the audit" in cli("repair", "audits", "--from", "backup", code=1).err
    assert (archive / "a.bmp").read_bytes() == edited


@pytest.mark.slow
def test_from_a_bucket_to_a_disk_and_back(doubled, archive, bucket, cli):
    bucket.upload(archive, "photos/")
    cli("audit", bucket / "photos", "--out", bucket / "audits")
    cli("quarantine", bucket / "audits", *WASTE, "--to", "aside")
    assert sorted(contents("aside")) == ["x/same.bmp", "y/same.bmp"]
    assert cli("audit", bucket / "photos", "--out", bucket / "audits", "--json").json["counts"]["quarantined"] == 2
    cli("restore", "aside")
    assert {name: bucket.read(f"photos/{name}") for name in doubled} == {name: one[0] for name, one in doubled.items()}


@pytest.mark.slow
def test_kills_lose_no_content():
    kills = os.environ.get("IQA_DASK_ACTING_KILLS", "9")
    told = json.loads(finish(start("-m", "tests.support.acting_kills", kills, program=sys.executable, cwd=ROOT)).out)
    assert sum(told.values()) == int(kills)
