"""People delete what is called a copy."""

import io
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image, ImageDraw, ImageFilter

from iqa_dask.audits.duplicates.index import PAIRS, candidate_pairs, clusters_of
from iqa_dask.database.connection import open_database, read_all
from iqa_dask.images.perceptual_hash import TURNS, bits_of, coefficients, perceptual_hash, turned_bits, turned_pixels
from iqa_dask.kernels.hamming import near_pairs_compiled, near_pairs_in_numpy
from iqa_dask.metrics.picture import Picture
from tests.audits.archives import findings, kept, listed, rot
from tests.support import writers
from tests.support.cases import image
from tests.support.commands import BIN, finish, start
from tests.support.near_copies import COPIES, EDITS, extension_of
from tests.support.pictures import crop, encoded, noisy, save

pytestmark = pytest.mark.usefixtures("quickly")


def test_one_hash_stands_for_all_eight_turns():
    pixels = crop(1, 200, 300)
    bits = bits_of(coefficients(Image.fromarray(pixels)))
    for turn in TURNS:
        of_turned = bits_of(coefficients(Image.fromarray(turned_pixels(pixels, turn).copy())))
        assert (of_turned != turned_bits(bits, turn)).sum() <= 1


@pytest.mark.parametrize("held", [1500, 10_000], ids=["in slices", "at once"])
def test_the_index_finds_near_hashes_among_many_and_connects_chains(held, monkeypatch):
    monkeypatch.setattr("iqa_dask.audits.duplicates.index._SLICE", held)
    chance = np.random.default_rng(0)
    bits = chance.integers(2, size=(4000, 256), dtype=np.uint8)
    bits[1:400:2] = bits[:400:2] ^ (chance.random((200, 256)).argsort(axis=1) < 12)
    stored = [np.packbits(row).tobytes() + b"\0" for row in bits]
    with open_database() as database:
        pairs = candidate_pairs(database.from_arrow("hashes", pa.table({"row": range(4000), "hash": stored})))
        assert sorted(tuple(pair.values()) for pair in read_all(pairs).to_pylist()) == [
            (n, n + 1) for n in range(0, 400, 2)
        ]
        chain = chance.permutation(300)
        clusters = read_all(clusters_of(database.from_arrow("pairs", pa.table([chain[:-1], chain[1:]], schema=PAIRS))))
    assert (len(clusters), set(clusters["cluster"].to_pylist())) == (300, {0})


def test_the_original_is_kept_whatever_the_names_sizes_and_dates(archive, audit, cli):
    original = encoded(image("chelsea"), "JPEG", quality=85)
    for way, make in (COPIES | EDITS).items():
        data = make(Image.open(io.BytesIO(original)))
        (archive / f"{way}.{extension_of(data)}").write_bytes(data)
    save(archive / "as PNG.png", np.asarray(Image.open(io.BytesIO(original))))
    save(archive / "another.jpg", image("coffee"))
    (archive / "zz the original, copied last (1).jpg").write_bytes(original)
    summary, rows = audit()
    assert kept(rows) == ["zz the original, copied last (1).jpg"]
    kinds = {Path(name).stem: row["kind"] for name, row in rows.items() if row["keep"] == "false"}
    unproven = ["as PNG", "enlarged", "shrunk and enlarged again"]
    assert kinds == dict.fromkeys(COPIES, "near") | dict.fromkeys([*EDITS, *unproven], "related")
    assert rows["enlarged.jpg"]["why"].startswith("it seems to be an enlargement")
    assert rows["a third of the size.jpg"]["why"] == "a smaller copy"
    copies = sorted(name for name, row in rows.items() if row["copy_of"])
    assert sorted(listed(cli, "near_duplicate")) == copies == sorted(findings(Path("audits"))["near_duplicate"])
    assert summary["wasted_bytes"] == sum((archive / name).stat().st_size for name in copies)

    again = cli("audit", archive, "--out", "audits", "--json")
    assert (again.json["counts"]["near_duplicate"], "Comparing" in again.err) == (len(copies), False)


@pytest.mark.slow
def test_pictures_that_only_look_alike_are_no_ones_copies(archive, audit):
    for number, amount in enumerate(("1,200", "7,200")):
        page = Image.new("L", (1240, 1754), 255)
        lines = [
            f"Item {line}: the quick brown fox jumps over the lazy dog, and pays {line * 37}" for line in range(30)
        ]
        ImageDraw.Draw(page).multiline_text(
            (120, 150), "\n".join([*lines, f"Total {amount}"]), font_size=28, spacing=14
        )
        page.save(archive / f"invoice-{number}.png")
        save(archive / f"blank-{number}.jpg", noisy(np.full((300, 400, 3), 20), 2, number))
        save(archive / f"shot-{number}.jpg", image("coffee")[5 * number :, 7 * number :][:380, :580], quality=90)
    assert audit()[1] == {}
    Image.open(archive / "invoice-0.png").save(archive / "invoice-0.jpg", quality=70)
    assert {name: row["copy_of"] for name, row in audit()[1].items()} == {
        "invoice-0.png": "",
        "invoice-0.jpg": "invoice-0.png",
    }
    assert perceptual_hash(Picture(np.full((99, 99), 7, np.uint8))) == ""


@pytest.mark.slow
def test_small_steps_do_not_chain_distinct_pictures(archive, audit):
    """A dissolve, in which each frame is all but the last."""
    for step in range(12):
        frame = (1 - step / 11) * crop(0, 160, 160) + step / 11 * crop(1, 160, 160)
        save(archive / f"{step:02}.png", frame.astype(np.uint8))
    rows = audit()[1]
    assert not any(row["copy_of"] for row in rows.values())
    for name in kept(rows):
        steps = [int(other[:2]) for other, row in rows.items() if row["group"] == rows[name]["group"]]
        assert max(steps) - min(steps) <= 4


@pytest.mark.slow
def test_what_holds_more_than_its_pixels_is_never_waste(archive, audit):
    for name, moment in (("burst-a", "10:00:00"), ("burst-b", "10:00:01")):
        (exif := Image.Exif()).get_ifd(34665)[36867] = f"2020:01:01 {moment}"
        save(archive / f"{name}.jpg", noisy(crop(0), 1, len(moment) + ord(name[-1])), exif=exif, quality=90)
    frames = [Image.fromarray(crop(number)) for number in (1, 4)]
    frames[0].save(archive / "animated (1).png", save_all=True, append_images=frames[1:])
    frames[0].save(archive / "animated.png")
    save(archive / "IMG_1.jpg", crop(2), quality=90)
    (archive / "IMG_1.dng").write_bytes(writers.dng(crop(2)))
    rows = audit()[1]
    waste = {name: row["copy_of"] for name, row in rows.items() if row["copy_of"]}
    assert (len(rows), waste) == (6, {"animated.png": "animated (1).png"})
    assert "IMG_1.dng" in kept(rows)


@pytest.mark.slow
def test_a_deep_master_is_kept_over_an_export_that_looks_the_same(archive, audit):
    save(archive / "a.png", crop(0))
    (archive / "a copy.tif").write_bytes(writers.tiff(crop(0).astype(np.uint16) * 257))
    assert audit()[1]["a.png"]["copy_of"] == "a copy.tif"


@pytest.mark.slow
def test_an_edits_own_copies_are_copies_of_the_edit(archive, audit, cli):
    save(archive / "a.png", crop(0))
    for name in ("a-edited.png", "a-edited (1).png"):
        save(archive / name, crop(0) // 2)
    rows = audit()[1]
    assert [(name, row["copy_of"]) for name, row in rows.items()] == [
        ("a.png", ""),
        ("a-edited.png", ""),
        ("a-edited (1).png", "a-edited.png"),
    ]
    assert listed(cli, "duplicate") == ["a-edited (1).png"]


@pytest.mark.slow
def test_ties_go_to_the_original_name_and_links_are_not_duplicates(archive, audit, cli):
    for name in ("IMG (1).jpg", "backup/IMG.jpg", "x/IMG.jpg", "y/IMG.jpg"):
        save(archive / name, crop(0))
    os.utime(archive / "y/IMG.jpg", (0, 10**9))
    (archive / "a-link.jpg").symlink_to(save(archive / "real.jpg", crop(1)))
    (archive / "hard.jpg").hardlink_to(save(archive / "other.jpg", crop(2)))
    summary, rows = audit()
    assert (kept(rows), len(rows), summary["counts"]["duplicate"]) == (["y/IMG.jpg"], 4, 3)
    assert summary["wasted_bytes"] == 3 * (archive / "y/IMG.jpg").stat().st_size

    # A file that a link leads to is never the one to go.
    shutil.copy2(archive / "real.jpg", archive / "a.jpg")
    save(archive / "small.jpg", crop(1)[::2, ::2])
    assert audit()[1]["a.jpg"]["copy_of"] == "real.jpg"
    assert "real.jpg" not in listed(cli, "duplicate,near_duplicate")


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["gone", "rotted", "edited", "linked", "the copy edited"])
def test_a_copy_is_not_listed_once_it_may_be_the_last(fate, archive, audit, cli):
    keeper, copy = (save(archive / name, crop(0)) for name in ("a.bmp", "a copy.bmp"))
    audit()
    assert listed(cli, "duplicate") == ["a copy.bmp"]
    if fate == "rotted":
        rot(keeper)
    elif "edited" in fate:
        save(copy if "copy" in fate else keeper, crop(1))
    else:
        before = keeper.stat()
        keeper.unlink()
        if fate == "linked":
            keeper.symlink_to(copy)
            os.utime(copy, ns=(0, before.st_mtime_ns))
    told = cli("list", "audits", "--finding", "duplicate")
    assert (told.out, "1 copy is not listed" in told.err) == ("", True)


@pytest.mark.slow
def test_copies_of_a_damaged_file_are_not_listed(archive, audit, cli):
    save(archive / "good.jpg", crop(1))
    for name in ("a.jpg", "b.jpg"):
        (archive / name).write_bytes(encoded(crop(0), "JPEG")[:2000])
    audit()
    assert (listed(cli, "duplicate"), listed(cli, "damaged")) == ([], ["a.jpg", "b.jpg"])
    assert "did you mean 'damaged'" in cli.refusal("list", "audits", "--finding", "damage")


@pytest.mark.slow
def test_odd_names_come_out_byte_for_byte(archive, audit):
    names = [b"-rf \xe9.png", b"=two\nlines.png", b"back\\xe9.png"]
    for name in (b"a.png", *names):
        (archive / os.fsdecode(name)).write_bytes(encoded(crop(0)))
    audit()
    assert "--null" in finish(start("list", "audits", "--finding", "duplicate"), 2).err
    found = subprocess.run(
        [BIN / "iqa-dask", "list", "audits", "--finding", "duplicate", "--null"], capture_output=True, check=True
    )
    assert sorted(found.stdout.split(b"\0")[:-1]) == sorted(bytes(archive) + b"/" + name for name in names)


@pytest.mark.slow
def test_a_bucket_gives_urls(archive, bucket, cli, tmp_path):
    save(archive / "a.png", crop(0))
    save(archive / "in/b.jpg", crop(0), quality=50)
    bucket.upload(tmp_path)
    cli("audit", bucket / "archive", "--out", bucket / "audits")
    assert cli("list", bucket / "audits", "--finding", "near_duplicate").out == f"{bucket / 'archive/in/b.jpg'}\n"


@pytest.mark.slow
def test_sidecars_mirror_the_archive_and_never_enter_it(archive, audit, cli):
    for name in ("a.png", "2020/R&D.png"):
        save(archive / name, crop(0))
    audit()
    before = sorted(archive.rglob("*"))
    assert "inside the archive" in cli.refusal("list", "audits", "--finding", "duplicate", "--xmp", archive / "xmp")
    for _ in ("at first", "over its own"):
        assert listed(cli, "duplicate", "--xmp", "sidecars") == ["R&D.png"]
    description = ElementTree.parse("sidecars/2020/R&D.png.xmp").find(".//{*}Description")
    assert description.get("{http://ns.adobe.com/xap/1.0/}Rating") == "1"
    assert [item.text for item in description.iterfind("{*}subject//{*}li")] == ["iqa-dask", "duplicate"]
    Path("sidecars/2020/R&D.png.xmp").write_text("<someone's edits/>")
    assert "not iqa-dask's" in cli.refusal("list", "audits", "--finding", "duplicate", "--xmp", "sidecars")
    assert sorted(archive.rglob("*")) == before


@pytest.mark.slow
def test_a_doubtful_enlargement_does_not_head_its_originals_group(archive, audit, data):
    """It clips less than the other versions, as an original would."""
    for file in data.glob("camera_files/landscape_*.jpg"):
        shutil.copy(file, archive)
    original = Image.open(archive / "landscape_1.jpg")
    larger = original.resize((780, 585), Image.Resampling.BICUBIC).filter(ImageFilter.GaussianBlur(0.6))
    larger.save(archive / "print.jpg", quality=90, icc_profile=original.info.get("icc_profile"))
    row = audit()[1]["print.jpg"]
    assert (row["keep"], row["kind"]) == ("false", "related")


def test_both_searches_for_near_hashes_find_the_same_pairs():
    hashes = np.random.default_rng(0).integers(2**12, size=(300, 4)).astype(np.uint64)
    plain, compiled = (search(hashes, 64, 17, 2).tolist() for search in (near_pairs_in_numpy, near_pairs_compiled))
    assert 100 < len(plain) < 600
    assert sorted(plain) == compiled
