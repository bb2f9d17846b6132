"""Which of equal files stays: what lies beside them, what is protected, and what earlier audits chose."""

import os
import shutil
from pathlib import Path

import pytest

from iqa_dask.audits.companions import companions_of
from tests.audits.archives import findings, rot
from tests.support.pictures import crop, encoded, save
from tests.support.tagging import exif, xmp

pytestmark = pytest.mark.usefixtures("quickly")
LONG = "a very long name, as some chat programs give them"


def waste(cli, archive, *flags):
    lines = cli("list", "audits", "--finding", "duplicate,near_duplicate", *flags).out.splitlines()
    return [Path(line).relative_to(archive).as_posix() for line in lines]


def put(archive, number, *names):
    """Equal pictures, and an empty file for each other name."""
    for name in names:
        (archive / name).parent.mkdir(parents=True, exist_ok=True)
        (archive / name).write_bytes(encoded(crop(number, 64, 64), "JPEG") if name.endswith(".jpg") else b"")


@pytest.mark.parametrize(
    ("picture", "companions", "strangers"),
    [
        ("IMG_1.HEIC", ["img_1.mov", "IMG_1_HEVC.MOV", "IMG_1.AAE", "IMG_O1.AAE"], ["IMG_10.MOV", "IMG_1.JPG"]),
        ("IMG_E1.JPG", ["IMG_1.AAE"], ["IMG_1.JPG"]),
        ("a.jpg", ["a.xmp", "a.jpg.xmp", "a.jpg.supplemental-metadata.json", "a.NEF"], ["a.jpg.webp", "ab.xmp"]),
        ("a.nef", ["a.jpg"], ["a.dng", "a.b.jpg"]),
        ("a(1).jpg", ["a.jpg(1).json", "a.jpg.supplemental-metadata(1).json"], ["a.jpg.json"]),
        ("a-edited.jpg", ["a.jpg.json"], []),
        (f"{LONG}.jpg", [f"{LONG[:46]}.json"], []),
        ("caf\u00e9.jpg", ["cafe\u0301.xmp"], []),
        ("day 22.05.jpg", ["day 22.05.json"], ["day 22.06.json"]),
    ],
)
def test_companions_are_known_by_their_names(picture, companions, strangers):
    assert [other for _, other in companions_of([picture], [picture, *strangers, *companions])] == companions


@pytest.mark.slow
def test_the_file_with_ties_to_its_place_stays(archive, audit, cli):
    put(archive, 0, "a.jpg", "phone/a.jpg", "phone/a.mov")
    put(archive, 1, "one/b.jpg", "one/b.xmp", "two/b.jpg", "two/b.jpg.json")
    put(archive, 2, "c.jpg", "bag/bagit.txt", "bag/data/c.jpg", "bag/data/deep/c.jpg")
    put(archive, 3, "d.jpg", "Photos Library.photoslibrary/originals/d.jpg", "immich/.immich", "immich/x/d.jpg")
    put(archive, 4, "e.jpg", "masters [2020]/e.jpg")
    save(archive / "small/a.jpg", crop(0, 64, 64), quality=20)
    (archive / "small/a.aae").touch()
    rows = audit("--protect", "masters [2020]")[1]
    assert waste(cli, archive) == ["d.jpg", "c.jpg", "e.jpg", "a.jpg"]
    assert (rows["two/b.jpg"]["kind"], rows["two/b.jpg"]["why"]) == ("related", "b.jpg.json belongs to it")
    assert (rows["small/a.jpg"]["why"], rows["a.jpg"]["copy_of"]) == ("a.aae belongs to it", "phone/a.jpg")

    (archive / "c.xmp").write_bytes(xmp())
    assert "c.jpg" not in waste(cli, archive)


@pytest.mark.slow
def test_a_bag_above_the_archive_counts_and_a_glob_that_misses_is_told(archive, cli):
    put(archive, 0, "a.jpg", "b.jpg")
    told = cli("audit", archive, "--out", "audits", "--protect", archive / "b*", "--protect", "mastres").err
    assert (waste(cli, archive), told.count("protects nothing"), "mastres" in told) == (["a.jpg"], 1, True)
    (archive.parent / "bagit.txt").touch()
    assert cli("audit", archive, "--out", "audits", "--json").json["counts"]["duplicate"] == 0


@pytest.mark.slow
def test_companions_and_bags_are_seen_in_a_bucket(archive, bucket, cli, tmp_path):
    put(archive, 0, "a.jpg", "phone+/a b.jpg", "phone+/a b.mov", "bag/bagit.txt", "bag/data/a.jpg")
    bucket.upload(tmp_path)
    cli("audit", bucket / "archive", "--out", "audits")
    assert cli("list", "audits", "--finding", "duplicate").out == f"{bucket / 'archive/a.jpg'}\n"


@pytest.mark.slow
def test_a_keeper_stays_until_it_is_beaten_on_content(archive, audit, cli):
    put(archive, 0, "library/a (1).jpg", "library/a (2).jpg")
    put(archive, 1, "library/alone (1).jpg")
    os.utime(archive / "library/a (1).jpg", (0, 10**9))
    audit()
    (archive / "x").mkdir()
    (archive / "library/a (2).jpg").rename(archive / "x/a.jpg")
    put(archive, 1, "b.jpg")
    audit()
    assert waste(cli, archive) == ["x/a.jpg", "b.jpg"]

    save(archive / "with a caption.jpg", crop(0, 64, 64), exif=exif({270: "Harbour"}))
    assert audit()[1]["library/a (1).jpg"]["copy_of"] == "with a caption.jpg"


@pytest.mark.slow
def test_nothing_is_waste_in_favour_of_a_file_in_the_trash(archive, audit, cli):
    put(archive, 0, "a.jpg", "z/a copy.jpg")
    save(archive / "_to-delete/b.png", crop(1))
    save(archive / "b.jpg", crop(1))
    audit()
    shutil.move(archive / "a.jpg", archive / "_to-delete")
    audit()
    assert waste(cli, archive) == ["_to-delete/a.jpg"]


@pytest.mark.slow
def test_twins_that_disagree_stand_until_one_is_restored_or_accepted(archive, audit, cli, monkeypatch):
    monkeypatch.setattr("iqa_dask.audits.duplicates.conflicts._STRIPES_PER_QUERY", 20)  # as in a large archive
    for name in ("a.bmp", "backup/a.bmp", "second backup/a.bmp"):
        save(archive / name, crop(0))
    save(archive / "small.jpg", crop(0))
    good = rot(archive / "backup/a.bmp", 5000)
    for name, rating in (("b.jpg", 3), ("rated again/b.jpg", 4)):
        save(archive / name, crop(1), xmp=xmp(attributes=f'xmp:Rating="{rating}"'))
    for name in ("c.png", "backup/c.png"):
        save(archive / name, crop(2))
    rot(archive / "c.png", 900)  # which its checksum shows

    for _ in ("the first night", "the next"):
        assert (audit()[0]["counts"]["conflicting"], waste(cli, archive)) == (5, [])
    details = {name: row["detail"] for name, row in findings(Path("audits"))["conflicting"].items()}
    assert details["a.bmp"].startswith("It differs from backup/a.bmp in 1 byte,")
    assert findings(Path("audits"))["conflicting"]["a.bmp"]["since"].startswith("20")
    assert details["backup/c.png"].startswith("It differs from c.png")

    cli("accept", "audits", "backup/c.png")
    assert "backup/c.png" not in cli("list", "audits", "--finding", "conflicting").out
    (archive / "backup/a.bmp").write_bytes(good)
    audit()
    assert list(findings(Path("audits"))["conflicting"]) == ["c.png"]
    assert waste(cli, archive) == ["backup/a.bmp", "second backup/a.bmp", "small.jpg"]
