"""Tagging is no alarm, rot is one whatever the date, and an edit is an edit."""

import os
import shutil
import subprocess
import unicodedata

import pytest

from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.refusals import MAY_BE_DAMAGED
from tests.audits.archives import overwrite, rot, write
from tests.support import writers
from tests.support.commands import require
from tests.support.pictures import crop, encoded
from tests.support.tagging import exif, tagged, xmp

ENDINGS = {"JPEG": "jpg", "TIFF": "tif", "PNG": "png", "WEBP": "webp", "HEIC": "heic"}


def rated(number, stars, form="JPEG"):
    said = exif({270: "The harbour"}, {36867: "2021:05:01 10:00:00"}, {1: "N", 2: (10.0, 20.0, 30.0)})
    return tagged(crop(number, 64, 96), form, said, xmp(attributes=f'xmp:Rating="{stars}"'))


@pytest.mark.slow
def test_what_exiftool_does_to_each_format(archive, night):
    program = require("exiftool")

    def exiftool(*changes):
        subprocess.run([program, "-q", "-m", "-P", "-overwrite_original", *changes, archive], check=True)

    for number, (form, ending) in enumerate(ENDINGS.items()):
        (archive / f"a.{ending}").write_bytes(tagged(crop(number, 64, 96), form))
    (archive / "a.dng").write_bytes(writers.dng(crop(7, 64, 96)))
    names = sorted(file.name for file in archive.iterdir())
    assert night() == {}
    exiftool("-Rating=3", "-DateTimeOriginal=2021:05:01 10:00:00", "-GPSLatitude=10", "-XMP:Description=The harbour")
    assert night() == {"retagged": names}

    before = {file: file.stat() for file in archive.iterdir()}
    exiftool("-Rating=5")
    for file, was in before.items():
        assert file.stat().st_size == was.st_size
        os.utime(file, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert night() == {"retagged": names}
    assert {row["detail"] for row in night.found["retagged"].values()} == {"rating"}

    exiftool("-Subject+=boat", "-IPTC:Keywords=boat", "-XMP:Description=The old harbour", "-AllDates+=1")
    assert night() == {"retagged": names}
    exiftool("-gps:all=", "-XMP:GPSLatitude=", "-XMP:Description=")
    assert night() == {"changed": names, "worse": names}
    assert {row["detail"] for row in night.found["worse"].values()} == {"it has lost its GPS and caption"}


@pytest.mark.slow
def test_a_rating_under_the_old_size_and_date_is_tagging_unless_it_no_longer_parses(archive, night):
    for number, name in enumerate(("rated.jpg", "garbled.jpg", "stripped.jpg", "both.jpg")):
        (archive / name).write_bytes(rated(number, 3))
    night()
    overwrite(archive / "rated.jpg", rated(0, 5))
    overwrite(archive / "garbled.jpg", rated(1, 3).replace(b"<rdf:Description", b"\0rdf:Description"))
    (archive / "stripped.jpg").write_bytes(tagged(crop(2, 64, 96), "JPEG"))
    overwrite(archive / "both.jpg", rated(3, 5))
    rot(archive / "both.jpg", -4)
    found = night()
    assert (found["retagged"], found["corrupted"]) == (["rated.jpg"], ["both.jpg", "garbled.jpg"])
    assert "rated.jpg" not in found["changed"]
    assert night.found["worse"]["stripped.jpg"]["detail"] == "it has lost its capture time, GPS and caption"


@pytest.mark.slow
def test_rot_is_found_on_a_disk_that_has_other_dates_and_spellings(archive, night, tmp_path):
    names = ["Café/a.bmp", "Café/b.bmp", "Café/edited.bmp", "c.bmp"]
    for seed, name in enumerate(names):
        write(archive / name, seed)
    night()
    good = rot(archive / "Café/a.bmp")
    write(archive / "Café/edited.bmp", 9)
    archive.rename(tmp_path / "old")
    respelt = [unicodedata.normalize("NFD", name).upper() for name in names]
    for name, new_name in zip(names, respelt, strict=True):
        (archive / new_name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(tmp_path / "old" / name, archive / new_name)
    assert night() == {"corrupted": respelt[:1], "changed": respelt[:3:2], "moved": sorted(respelt)}
    (archive / respelt[0]).write_bytes(good)
    assert night() == {"restored": respelt[:1]}


@pytest.mark.slow
def test_a_retouched_spot_in_plain_samples_is_an_edit(archive, night):
    pixels = crop(0)
    (archive / "scan.tif").write_bytes(encoded(pixels, "TIFF"))
    night()
    pixels[50:56, 60:66] //= 2
    (archive / "scan.tif").write_bytes(encoded(pixels, "TIFF"))
    assert night() == {"changed": ["scan.tif"]}


def test_whole_photographs_with_spare_data_are_scored_with_a_note(data, cli):
    cli("score", data / "failing_cases/stray_bytes_*.jpg", "--metrics", "free_energy", "--out", "scores")
    rows = cli("export", "scores", "--to", "-").out.splitlines()[1:]
    assert [(",ok," in row, "spare" in row) for row in rows] == [(True, True)] * 2


@pytest.mark.slow
def test_a_doubtful_file_that_is_accepted_by_its_path_is_scored_and_sure_damage_stays(archive, night, cli):
    whole = encoded(crop(1, 120, 168), "JPEG", quality=90)
    write(archive / "good.bmp", 0)
    (archive / "cut.jpg").write_bytes(whole[:3000])
    (archive / "doubtful.jpg").write_bytes(next(doubtful_versions(whole)))
    assert night()["damaged"] == ["cut.jpg", "doubtful.jpg"]

    told = cli("accept", "audits", *cli("list", "audits", "--finding", "damaged").out.splitlines())
    assert ("Accepted 1 file" in told.out, "1 file stays damaged" in told.err) == (True, True)
    assert cli("list", "audits", "--finding", "damaged").out == f"{archive}/cut.jpg\n"
    assert night() == {"damaged": ["cut.jpg"]}
    (archive / "doubtful.jpg").rename(archive / "renamed.jpg")
    assert night() == {"damaged": ["cut.jpg"], "moved": ["renamed.jpg"]}
    assert "renamed.jpg,,ok," in cli("export", "audits", "--to", "-").out


def doubtful_versions(whole):
    """With its last data repeated in the middle, so that it ends with much to spare."""
    for place in range(1000, len(whole), 97):
        spoiled = whole[:place] + whole[-900:-2] + whole[place:]
        try:
            Opened(spoiled, Rules()).pixels()
        except RowError as error:
            if error.reason.startswith(MAY_BE_DAMAGED):
                yield spoiled


@pytest.mark.slow
def test_accept_takes_a_name_a_full_path_or_one_from_here(archive, night, cli):
    names = ["a.bmp", "sub/b.bmp", os.fsdecode(b"caf\xe9.bmp"), "sub/d.bmp"]
    for seed, name in enumerate(names):
        write(archive / name, seed)
    night()
    for name in names:
        rot(archive / name)
    night()
    assert cli("accept", "audits", "a.bmp", "archive/sub/b.bmp", archive / names[2], "--json").json["accepted"] == 3
    assert "knows no" in cli.refusal("accept", "audits", archive.parent / "sub/d.bmp")
    assert night() == {"corrupted": ["sub/d.bmp"]}
