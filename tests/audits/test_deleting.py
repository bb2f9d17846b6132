"""Deleting all that is listed loses nothing. What each file holds is known from how it was built, and not read back."""

import random
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support import writers
from tests.support.near_copies import remade
from tests.support.pictures import crop
from tests.support.tagging import FACE, box, exif, keywords, tagged, video, with_iptc, with_segment, xmp

pytestmark = pytest.mark.usefixtures("quickly")
FOLDERS = "library", "backup", "phone", "bag/data", "Old.photoslibrary/originals", "masters", "_to-delete"
BOUND_TO_THEIR_PLACE = "bag/", "Old.photoslibrary/", "masters/"


class Built(NamedTuple):
    content: bytes
    picture: int
    facts: frozenset


def build(chance, picture):
    def sometimes(*values):
        return chance.choice(values) if chance.random() < 0.2 else None

    form = chance.choice(["JPEG", "JPEG", "JPEG", "PNG", "WEBP", "TIFF", "HEIC"])
    says = {
        "time": sometimes("2021:05:01 10:00:00", "2021:05:01 10:00:01"),
        "north": sometimes(10.0, 11.0),
        "caption": sometimes("Harbour", "Quay"),
        "keyword": sometimes("boat", "sea"),
        "rating": sometimes(2, 5),
        "face": sometimes("Ada", "Bo"),
    }
    block = exif(
        {305: f"Program {chance.randrange(3)}"} | ({270: says["caption"]} if says["caption"] else {}),
        says["time"] and {36867: says["time"]},
        says["north"] and {2: (says["north"], 0.0, 0.0)},
    )
    elements = (keywords(says["keyword"]) if says["keyword"] else "") + (
        FACE.format(says["face"]) if says["face"] else ""
    )
    packet = xmp(elements, f'xmp:Rating="{says["rating"] or 0}"')
    content = tagged(crop(picture, 96, 128), form, block, packet)
    if form == "JPEG" and chance.random() < 0.3:
        content = remade(content, 0.6, exif=block, xmp=packet)
    else:
        says["full size"] = True
        says["lossless"] = form in ("PNG", "TIFF")
    if seed := sometimes(1, 2):
        says["video"] = seed
        content += box(b"mpvd", video(seed)) if form == "HEIC" else video(seed)
    if (samples := sometimes(b"warm", b"cold")) and form in ("JPEG", "PNG"):
        says["samples"] = samples
        content = (
            with_segment(content, 0xE3, samples) if form == "JPEG" else writers.with_chunk(content, b"thRm", samples)
        )
    if (city := sometimes(b"Oslo", b"Bergen")) and form == "JPEG":
        says["city"] = city
        content = with_iptc(content, 90, city)
    return Built(content, picture, frozenset((name, value) for name, value in says.items() if value))


def add_files(archive, chance, files, paired, count):
    for _ in range(count):
        is_a_twin = files and chance.random() < 0.4
        built = chance.choice(list(files.values())) if is_a_twin else build(chance, chance.randrange(4))
        file = archive / chance.choice([*FOLDERS, *FOLDERS[:3] * 3]) / f"IMG_{len(files)}.jpg"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(built.content)
        files[file] = built
        if chance.random() < 0.15:
            file.with_suffix(chance.choice([".MOV", ".xmp", ".jpg.xmp", ".AAE", ".jpg.json"])).write_bytes(b"its own")
            paired.add(file)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_deleting_what_is_listed_loses_nothing(seed, archive, audit, cli):
    chance, files, paired = random.Random(seed), {}, set()
    (archive / "bag").mkdir()
    (archive / "bag/bagit.txt").touch()
    for count in (40, 15):
        add_files(archive, chance, files, paired, count)
        audit("--protect", "masters")
        listed = cli("list", "audits", "--finding", "duplicate,near_duplicate").out.splitlines()
        assert len(listed) >= 2
        for line in listed:
            Path(line).unlink()

        for file, built in files.items():
            name = file.relative_to(archive).as_posix()
            if file in paired or name.startswith(BOUND_TO_THEIR_PLACE):
                assert file.exists(), name
            # One file must hold it all, and one that was not in the trash must not have to rely on it.
            heirs = [other for other in files if other.exists() and files[other].picture == built.picture]
            heirs = [other for other in heirs if "_to-delete" in name or other.parent.name != "_to-delete"]
            assert any(built.facts <= files[other].facts for other in heirs), name
