"""Bags that the Library of Congress's bagit.py made get its verdicts."""

import hashlib
import os
import shutil
import unicodedata

import bagit
import pytest

import iqa_dask
from tests.audits.archives import findings, rot, write, write_other

ALGORITHMS = (["md5"], ["sha1"], ["sha256", "sha512"], ["sha512"], ["sha3_256"])


def make(folder, seed, algorithms):
    write(folder / "a.bmp", seed)
    for name in ("sub/film é.mov", "100%25 line\nbreak.txt", ".DS_Store"):
        write_other(folder / name, seed)
    bagit.make_bag(str(folder), checksums=algorithms)
    return folder


def edit(name, change, retag=True):
    """Without the tag manifests, which would give every such edit away."""

    def spoil(bag):
        for file in bag.glob("tagmanifest-*") if retag else ():
            file.unlink()
        for file in bag.glob(name):
            file.write_bytes(change(file.read_bytes()))

    return spoil


def lead_out(path):
    def spoil(bag):
        (bag.parent / "secret").write_bytes(b"secret")
        for file in bag.glob("manifest-*"):
            digest = hashlib.new(file.stem.removeprefix("manifest-"), b"secret").hexdigest()
            line = f"{digest}  {path.format(bag.parent)}\n".encode()
            edit(file.name, lambda data, line=line: data + line)(bag)
        (bag / "bag-info.txt").unlink()
        if "link" in path:
            (bag / path).symlink_to(bag.parent / "secret")

    return spoil


FILM = "data/sub/film é.mov"
FATES = {
    "sound": (None, lambda bag: None),
    "version 1.0": (None, edit("bagit.txt", lambda data: data.replace(b"0.97", b"1.0"))),
    "CRLF": (None, edit("*.txt", lambda data: data.replace(b"\n", b"\r\n"))),
    "capitals": (None, edit("manifest-*", lambda data: data[:20].upper() + data[20:])),
    "decomposed": (None, lambda bag: (bag / FILM).rename(bag / unicodedata.normalize("NFD", FILM))),
    "an unlisted tag file": (None, lambda bag: (bag / "notes.txt").write_text("notes")),
    "a picture rots": ("corrupted", lambda bag: rot(bag / "data/a.bmp")),
    "a video rots": ("corrupted", lambda bag: rot(bag / FILM)),
    "a video is cut": ("corrupted", lambda bag: os.truncate(bag / FILM, 10)),
    "litter rots": ("corrupted", lambda bag: rot(bag / "data/.DS_Store")),
    "a tag file changes": ("corrupted", edit("bag-info.txt", lambda data: data + b"A: b\n", retag=False)),
    "a file goes": ("missing", lambda bag: (bag / FILM).unlink()),
    "a tag file goes": ("missing", lambda bag: (bag / "bag-info.txt").unlink()),
    "the payload goes": ("missing", lambda bag: shutil.rmtree(bag / "data")),
    "another case": ("missing", lambda bag: (bag / "data/a.bmp").rename(bag / "data/A.bmp")),
    "a file comes": ("invalid_bag", lambda bag: write_other(bag / "data/Thumbs.db")),
    "a wrong total": ("invalid_bag", edit("bag-info.txt", lambda data: data.replace(b"Oxum: ", b"Oxum: 1"))),
    "a byte order mark": ("invalid_bag", edit("bagit.txt", lambda data: b"\xef\xbb\xbf" + data)),
    "no version": ("invalid_bag", edit("bagit.txt", lambda data: data.replace(b"Version", b"Verse"))),
    "no declaration": ("invalid_bag", lambda bag: (bag / "bagit.txt").unlink()),
    "no manifest": ("invalid_bag", lambda bag: [file.unlink() for file in bag.glob("*manifest-*")]),
    "a cut manifest": ("invalid_bag", edit("manifest-*", lambda data: data[:20])),
    "a path upward": ("invalid_bag", lead_out("data/../../secret")),
    "a full path": ("invalid_bag", lead_out("{}/secret")),
    "a link outward": ("invalid_bag", lead_out("data/link")),
}


def is_valid(bag):
    try:
        return bagit.Bag(str(bag)).validate()
    except bagit.BagError:
        return False


@pytest.mark.slow
def test_each_bag_gets_the_verdict_of_bagit(archive, night):
    for seed, (fate, (_, spoil)) in enumerate(FATES.items()):
        spoil(make(archive / fate, seed, ALGORITHMS[seed % len(ALGORITHMS)]))
    found = night()
    assert night() == found
    for fate, (finding, _) in FATES.items():
        ours = {kind for kind, names in found.items() if any(name.startswith(f"{fate}/") for name in names)}
        assert is_valid(archive / fate) == (not ours) == (finding is None), fate
        assert finding in ours or not finding, fate
    assert "a picture rots/manifest-sha1.txt" in night.found["corrupted"]["a picture rots/data/a.bmp"]["detail"]
    assert not any("secret" in name for names in found.values() for name in names)


def test_a_percent_sign_as_version_1_writes_it(archive, night):
    write(archive / "100%.bmp", 0)
    bagit.make_bag(str(archive), checksums=["md5"])
    edit("manifest-*", lambda data: data.replace(b"%", b"%25"))(archive)
    assert night() == {}


@pytest.mark.slow
def test_what_is_excluded_of_a_bag_is_no_fault(archive, night):
    make(archive / "bag", 0, ["md5"]), make(archive / "other", 1, ["md5"])
    (archive / "bag" / FILM).unlink()
    (archive / "other/bagit.txt").write_text("nonsense")
    assert night("--exclude", "*.mov", "--exclude", "other") == {}


@pytest.mark.slow
def test_a_bag_in_a_bucket(archive, bucket, client, tmp_path, quickly):
    write(archive / "a.bmp", 0), write_other(archive / "film.mov")
    bagit.make_bag(str(archive), checksums=["md5"])
    rot(archive / "data/film.mov")
    bucket.upload(archive, "archive/")
    iqa_dask.audit(bucket / "archive", out=tmp_path / "audits", client=client)
    found = findings(tmp_path / "audits")
    assert (list(found["corrupted"]), found["invalid_bag"], found["missing"]) == (["data/film.mov"], {}, {})
