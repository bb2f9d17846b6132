"""Folders as a NAS and photo programs leave them."""

import pytest

import iqa_dask
from tests.support.pictures import column, crop, encoded, save
from tests.support.writers import dng, psd

LITTER = [
    "#snapshot/GMT-1",
    "x/#recycle",
    "@Recycle",
    ".zfs/snapshot/s",
    ".snapshots/1",
    ".stversions",
    ".dtrash/files",
]
LITTER += [
    ".Trash-1000",
    ".Trash-anna",
    "$RECYCLE.BIN",
    "My Previews.lrdata/0",
    "My.photoslibrary/resources/derivatives",
]
KEPT = ["My.photoslibrary/originals/0", "Old.photoslibrary/Masters/2015", "snapshots", "my.zfs", "resources"]


@pytest.fixture
def archive(tmp_path):
    for folder in (*LITTER, *KEPT):
        save(tmp_path / "archive" / folder / "a.png", crop(0, 32, 32))
    return tmp_path / "archive"


def test_litter_is_skipped_and_counted_unless_it_is_named(archive, cli):
    def listing(source, *flags):
        return cli("score", source, *flags, "--out", "out", "--dry-run", "--json")

    assert listing(archive).json["images"] == listing(archive, "--include", "*.png").json["images"] == len(KEPT)
    assert "Skipped 12 files (snapshots and bins: 10, previews: 2)" in listing(archive).err
    for source, *flags in (
        [archive / "#snapshot"],
        [archive / "*/#recycle/*.png"],
        [archive, "--include", "*.lrdata"],
        [archive, "--include", ".zfs/**"],
        [archive, "--include", "derivatives"],
        [archive / "My.photoslibrary"],
        [archive / "My.photoslibrary/resources"],
    ):
        assert listing(source, *flags).json["images"] == 1, (source, flags)


@pytest.mark.slow
def test_litter_that_an_earlier_audit_knew_is_not_removed(archive, client, tmp_path):
    options = {"out": tmp_path / "audits", "client": client}
    assert (
        iqa_dask.audit(archive, include=["*.png", "#snapshot", ".zfs"], **options)["counts"]["total"] == len(KEPT) + 2
    )
    counts = iqa_dask.audit(archive, **options)["counts"]
    assert (counts["total"], counts["removed"]) == (len(KEPT), 0)


@pytest.mark.slow
def test_a_developed_master_is_preferred_to_its_raw_and_the_row_says_so(tmp_path, cli):
    picture = crop(0, 32, 32)
    for name in ("both", "raw_only"):
        save(tmp_path / f"copies/{name}.png", picture)
    save(tmp_path / "masters/both.JPG", picture)
    for name, data in (("both.dng", dng(picture)), ("both.psd", psd(picture)), ("raw_only.dng", dng(picture))):
        (tmp_path / "masters" / name).write_bytes(data)
    cli("pack", "copies", "--reference", "masters", "--out", "store")
    for source in (["copies", "--reference", "masters"], ["store"]):
        assert "no copy" not in cli("score", *source, "--metrics", "psnr", "--out", "out").err
        results = iqa_dask.open_results("out")
        assert column(results, "reference") == {"both.png": "both.JPG", "raw_only.png": "raw_only.dng"}
        assert "preferred to both.dng" in column(results, "notes")["both.png"]
        assert results.reason.values.tolist() == ["", ""]


def test_flat_copies_find_their_masters_in_a_tree_by_name(tmp_path, cli):
    masters = ["2020/a.png", "2021/trip/b.png", "2020/twice.png", "2021/twice.jpg"]
    for name in [
        *(f"masters/{name}" for name in masters),
        "flat/a.jpg",
        "flat/B.jpg",
        "flat/twice.jpg",
        "web/x/a_s.jpg",
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(encoded(crop(0, 32, 32)))
    flags = ["--reference", "masters", "--pair-by", "name", "--metrics", "psnr", "--out", "out"]
    cli("score", "flat", *flags)
    results = iqa_dask.open_results("out")
    assert column(results, "reference") == {"a.jpg": "2020/a.png", "B.jpg": "2021/trip/b.png", "twice.jpg": ""}
    assert "Both 2020/twice.png and 2021/twice.jpg" in column(results, "reason")["twice.jpg"]
    cli("score", "web", *flags, "--match", "(.+)_s")
    assert iqa_dask.open_results("out").reference.item() == "2020/a.png"
    assert "needs --reference" in cli.refusal("score", "flat", "--pair-by", "name", "--out", "out")
