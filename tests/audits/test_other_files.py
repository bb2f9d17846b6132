"""Videos, sidecars and documents have the history that images have."""

import errno
import hashlib
import os
import shutil
from pathlib import Path

import pytest

import iqa_dask
from iqa_dask.audits.fixity import streaming
from iqa_dask.images.inventory.sketch import sketch_of
from iqa_dask.storage.location import Location
from tests.audits.archives import findings, listed, rot, write, write_other
from tests.support.faulty_disk import failing

OTHERS = ["clips/a.mov", "clips/b.mp4", "letter.pdf", "no ending", "photo.xmp"]


@pytest.fixture
def filled(archive):
    write(archive / "photo.bmp", 0)
    write_other(archive / ".DS_Store")
    for seed, name in enumerate(OTHERS):
        write_other(archive / name, seed)
    return archive


@pytest.mark.slow
def test_without_the_flag_the_summary_says_what_is_unguarded(filled, night, cli):
    night()
    assert (night.counts["unguarded"], night.result.json["unguarded_bytes"]) == (5, 15_000)
    assert "Nothing guards 5 files that are no images (15.0 kB)" in cli("audit", filled, "--out", "audits").out


def test_the_log_does_not_call_a_guarded_file_skipped(filled, cli, quickly):
    assert "Skipped 6 files" in cli("audit", filled, "--out", "audits", "--dry-run").err
    told = cli("audit", filled, "--out", "audits", "--dry-run", "--other-files").err
    assert "Guarding 5 files without scoring" in told
    assert "Skipped 1 file (system files: 1)." in told


@pytest.mark.slow
def test_they_rot_move_and_go_and_are_never_waste(filled, night, cli):
    shutil.copy(filled / "clips/a.mov", filled / "copy.mov")
    assert night("--other-files") == {}
    assert [night.counts[name] for name in ("total", "other_files", "unguarded", "duplicate")] == [1, 6, 0, 0]

    good = rot(filled / "letter.pdf")
    rot(filled / "clips/a.mov")
    os.utime(filled / "clips/a.mov")
    rot(filled / "photo.xmp")
    os.utime(filled / "photo.xmp")  # in a sidecar, that is a new rating
    (filled / "no ending").rename(filled / "renamed")
    assert night("--other-files") == {
        "corrupted": ["clips/a.mov", "letter.pdf"],
        "changed": ["clips/a.mov", "letter.pdf", "photo.xmp"],
        "moved": ["renamed"],
    }
    assert "the intact copy copy.mov" in night.found["corrupted"]["clips/a.mov"]["detail"]
    assert listed(cli, "corrupted", "--xmp", "sidecars") == ["a.mov", "letter.pdf"]
    assert not Path("sidecars").exists()

    # A night without the flag forgets nothing, and takes nothing to have gone.
    shutil.rmtree(filled / "clips")
    assert night() == {"corrupted": ["clips/a.mov", "letter.pdf"]}
    (filled / "letter.pdf").write_bytes(good)
    found = night("--other-files")
    assert (found["restored"], found["vanished"], found["removed"]) == (["letter.pdf"], ["clips/"], OTHERS[:2])


@pytest.mark.slow
def test_a_share_is_reread_in_turn_and_nothing_else(filled, cli, client, quickly):
    def audit(share):
        return cli("audit", filled, "--out", "audits", "--other-files", "--verify", share, "--json").json["counts"]

    audit(0)
    for name in OTHERS:
        rot(filled / name)
    assert audit(0)["corrupted"] == 0
    assert [(counts["other_verified"], counts["corrupted"]) for counts in map(audit, [0.4] * 3)] == [
        (2, 2),
        (2, 4),
        (1, 5),
    ]
    assert len(list(Path("audits/hashes").iterdir())) == 1


@pytest.mark.slow
def test_a_lost_store_of_hashes_costs_a_reading_and_hides_no_rot(filled, night, cli):
    night("--other-files")
    next(Path("audits/hashes").iterdir()).write_bytes(b"rot")
    rot(filled / "letter.pdf")
    assert cli("audit", filled, "--out", "audits", "--other-files", "--json").json["counts"]["corrupted"] == 1


@pytest.mark.slow
def test_a_bad_sector_is_a_finding_and_a_failing_disk_is_an_outage(filled, night, client, cli):
    night("--other-files")
    with failing(client, {"a.mov": errno.EIO}):
        assert night("--other-files") == {"unreadable": ["clips/a.mov"], "newly_unreadable": ["clips/a.mov"]}
    with failing(client, {"b.mp4": errno.ENOTCONN}):
        assert "b.mp4" in cli("audit", filled, "--out", "audits", "--other-files", "--verify", "1", code=1).err
        assert night("--other-files")["unreadable"] == ["clips/b.mp4"]  # it has now failed twice, and alone
    assert night("--other-files") == {}


@pytest.mark.slow
def test_an_image_that_is_too_large_to_score_is_guarded_too(filled, night):
    flags = "--other-files", "--max-bytes", "2000"
    write_other(filled / "huge.tif")
    night(*flags)
    rot(filled / "huge.tif")
    assert night(*flags)["corrupted"] == ["huge.tif"]


def test_an_archive_needs_no_image_and_may_hold_the_audits(archive, cli, quickly):
    film = write_other(archive / "film.mov")
    command = "audit", archive, "--out", archive / "audits", "--other-files", "--verify", "1", "--json"
    cli(*command)
    rot(film)
    counts = cli(*command).json["counts"]
    assert [counts[name] for name in ("total", "other_files", "corrupted", "new")] == [0, 1, 1, 0]


def test_the_flag_needs_a_folder(filled, cli):
    assert "needs an archive that is a folder" in cli.refusal(
        "audit", filled / "photo.bmp", "--out", "a", "--other-files"
    )


@pytest.mark.slow
def test_objects_in_a_bucket(filled, bucket, client, tmp_path, quickly):
    (filled / "empty.txt").touch()
    bucket.upload(filled, "archive/")
    settings = {"out": tmp_path / "audits", "other_files": True, "client": client}
    assert iqa_dask.audit(bucket / "archive", **settings)["counts"]["other_files"] == 6
    rot(filled / "clips/a.mov")
    bucket.write("archive/clips/a.mov", (filled / "clips/a.mov").read_bytes())
    iqa_dask.audit(bucket / "archive", **settings)
    assert list(findings(tmp_path / "audits")["corrupted"]) == ["clips/a.mov"]


def test_blocks_give_the_hashes_of_the_whole_and_a_file_that_changes_gives_none(archive, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK", 777)
    file = write_other(archive / "film.mov", size=10_000)
    data, stamp = file.read_bytes(), file.stat().st_mtime_ns
    requests = [streaming.Request("film.mov", 10_000, when, ["md5"]) for when in (stamp, stamp + 1)]
    whole = hashlib.sha256(data).digest(), sketch_of(data), [f"md5:{hashlib.md5(data).hexdigest()}"]
    assert streaming.hash_files(Location.of(archive), requests) == [whole, None]
