import os
import tempfile
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import iqa_dask
from iqa_dask.corpus.names import escaped, unescaped
from tests.support.corpora import listed
from tests.support.pictures import column, crop, encoded

AWKWARD = ["a b.png", "[x].png", "#1.png", "100%25.png", "a+b.png", "why?.png", "日本/写真.PNG", "really_a_png.JPG"]


def make(folder, *names, content=b"x"):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def names(*arguments, **selection):
    return listed(*arguments, **selection).rows["image"].to_pylist()


def paired(copies, references, match=None):
    """The reference of each copy, and those left over."""
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch, "copies"), *copies)
        make(Path(scratch, "masters"), *references)
        corpus = listed(Path(scratch, "copies"), Path(scratch, "masters"), match=match)
    rows = {row["image"]: row for row in corpus.rows.to_pylist()}
    assert all((row["reference"] is None) == bool(row["pair_reason"]) for row in rows.values())
    return [rows[copy]["reference"] for copy in copies], corpus.unused_references["name"].to_pylist()


def test_litter_is_skipped_and_counted(tmp_path):
    make(tmp_path, "a.jpg", "a.xmp", "b.MOV", "Thumbs.db", ".DS_Store", "._a.jpg", "@eaDir/a.jpg/t.jpg", "blob")
    make(tmp_path, "out/iqa-dask.json", "out/thumbnails/t.jpg")
    corpus = listed(tmp_path)
    assert corpus.rows["image"].to_pylist() == ["a.jpg"]
    assert corpus.skipped == {
        "sidecars": 2,
        "videos": 1,
        "system files": 3,
        "previews": 1,
        "other files": 1,
        "iqa-dask output": 1,
    }
    assert names(tmp_path, all_files=True) == ["a.jpg", "blob"]


def test_globs_and_single_images(tmp_path):
    make(tmp_path, "a.jpg", "b.png", "2020/c.jpg", "2020/raw/d.jpg", "[old]/e.jpg")
    assert names(tmp_path / "*.jpg") == names(tmp_path / "a.jpg") == ["a.jpg"]
    assert names(tmp_path / "2020/**/*.jpg") == ["c.jpg", "raw/d.jpg"]
    assert names(tmp_path / "[old]") == ["e.jpg"]
    assert names(tmp_path, include=["*.jpg"], exclude=["raw", "*old*"]) == ["2020/c.jpg", "a.jpg"]


def test_link_loops_end_and_broken_links_are_reported(tmp_path):
    make(tmp_path, "real/a.jpg")
    (tmp_path / "real/loop").symlink_to(tmp_path)
    (tmp_path / "gone.jpg").symlink_to("nowhere")
    assert listed(tmp_path).rows.select(["image", "status"]).to_pydict() == {
        "image": ["gone.jpg", "real/a.jpg"],
        "status": ["missing", None],
    }


def test_an_unreadable_folder_is_a_row(tmp_path, monkeypatch):
    make(tmp_path, "a.jpg", "locked/b.jpg")
    real = os.scandir

    def scandir(path):  # permissions do not stop root
        if str(path).endswith("locked/"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    assert "permissions" in listed(tmp_path).rows.to_pylist()[1]["reason"]


def test_awkward_names_on_disk_and_in_a_bucket(tmp_path, bucket, client):
    make(tmp_path / "in", *AWKWARD, content=encoded(crop(0, 16, 16)))
    bucket.upload(tmp_path / "in", "in/").write("in/marker/", b"")
    make(tmp_path / "in", os.fsdecode(b"caf\xe9.png"), content=encoded(crop(0, 16, 16)))
    for source, expected in ((tmp_path / "in", [*AWKWARD, r"caf\xe9.png"]), (bucket / "in", AWKWARD)):
        results = iqa_dask.score(source, reference=source, metrics="gmsd", client=client)
        assert column(results, "gmsd") == dict.fromkeys(expected, 0)


@given(st.lists(st.sampled_from([b"\\", b"x", b"e9", b"5c", b"\xe9", b"\xc3\xa9", b"\xff"])).map(b"".join))
def test_escaping_can_be_undone(name):
    assert os.fsencode(unescaped(escaped(os.fsdecode(name)).encode().decode())) == name


def test_pairing_rules():
    assert paired(["b.jpg", "x/a.jpg", "new.jpg"], ["a.png", "b.png", "x/a.tif"]) == (
        ["b.png", "x/a.tif", None],
        ["a.png"],
    )
    assert paired(["a.jpg", "a.png"], ["a.png", "a.tif"])[0] == [None, "a.png"]
    assert paired(["CAFÉ.jpg"], [unicodedata.normalize("NFD", "café.png")])[1] == []
    assert paired(["AB.jpg", "ab.jpg"], ["ab.png", "Ab.png"])[0] == [None, "ab.png"]
    assert paired(["cat_q50.jpg", "cat.jpg"], ["cat.png"], r"(.+)_q\d+")[0] == ["cat.png", None]


@given(
    st.lists(
        st.text("abAB./", min_size=1, max_size=4)
        .filter(lambda text: "//" not in text and "/./" not in text and "/../" not in text)
        .map("n{}x".format),
        unique=True,
        min_size=1,
    ),
    st.randoms(),
)
@pytest.mark.slow
def test_pairing_goes_by_name_whatever_the_order(stems, random):
    references = [f"{stem}.png" for stem in stems]
    assert paired([f"{stem}.jpg" for stem in stems], random.sample(references, len(references))) == (references, [])


def test_one_reference_serves_a_folder(tmp_path):
    make(tmp_path, "a.jpg", "b.jpg", "original.png")
    assert listed(tmp_path, tmp_path / "original.png").rows["reference"].to_pylist() == ["original.png"] * 2


def test_a_bad_pattern_is_explained(tmp_path):
    make(tmp_path, "a.jpg")
    for pattern, message in (("(", "not a regular expression"), ("a", "needs a group")):
        with pytest.raises(iqa_dask.UsageError, match=message):
            listed(tmp_path, tmp_path, match=pattern)
