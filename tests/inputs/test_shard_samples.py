"""Every image of a shard is a row, and has its own fields or none."""

import io
import json
import struct
import subprocess
import tarfile
import zipfile
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import iqa_dask
from tests.support.commands import require
from tests.support.pictures import column, crop, encoded
from tests.support.shards import indexed, write_members, write_parquet, write_tar

IMAGES = [encoded(crop(number, 48, 48), "JPEG") for number in range(4)]


def owners(folder, names):
    """Each sidecar says its own place in the shard, and each image is given the places of its JSON and its text."""
    contents = {"json": lambda place: json.dumps({"url": place}).encode(), "txt": lambda place: b"%d" % place}
    members = [(name, contents.get(name.lower().rpartition(".")[2], bytes)(place)) for place, name in enumerate(names)]
    found = indexed(write_members(folder / "a.tar", members), carried=("url", "txt"))
    return [(one.fields.get("url"), int(one.fields["txt"]) if "txt" in one.fields else None) for one in found]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("day_22.05.jpg day_22.05.json day_22.06.jpg day_22.06.json day_22.06.txt", [(1, None), (3, 4)]),
        ("day_22.05.jpg day_22.06.json", [(None, None)]),
        ("day_22.jpg day_22.06.json day_22.07.txt", [(None, None)]),
        ("day_22.jpg day_22.json day_22.05.jpg", [(1, None), (None, None)]),
        ("a.left.jpg a.right.jpg a.json a.txt", [(2, 3), (2, 3)]),
        ("a.0.jpg a.0.txt a.1.jpg a.json", [(3, 1), (3, None)]),
        ("a.jpg a.seg.png a.json", [(2, None), (2, None)]),
        ("a.left.jpg a.meta.json", [(1, None)]),
        ("a.jpg a.meta.json a.json a.en.txt", [(2, None)]),
        ("a.jpg a.one.json a.two.json", [(None, None)]),
        ("a.jpg a.jpg.json a.png a.gif.json", [(1, None), (None, None)]),
        ("a.jpg a.jpg.supplemental-metadata.json a.jpg(1).json", [(1, None)]),
        ("a.JPG a.JSON a.TXT", [(1, 2)]),
        ("._a.jpg a.jpg ._a.json a.json __MACOSX/a.json", [(3, None)]),
        ("a.jpg b.jpg b.json a.json", [(3, None), (2, None)]),
        ("a.jpg a.json a.jpg a.json", [(1, None), (3, None)]),
        ("a.json a.jpg a.json a.jpg", [(0, None), (2, None)]),
        ("a.jpg a.json b.jpg a.jpg", [(1, None), (None, None), (None, None)]),
        ("a.jpg a.jpg a.json a.json", [(None, None), (None, None)]),
    ],
)
def test_which_members_go_together(names, expected, tmp_path):
    assert owners(tmp_path, names.split()) == expected


def test_references_with_dots_in_their_names(tmp_path):
    names = ["v1.2.jpg", "v1.3.ref.png", "v1.2.ref.png", "v1.3.jpg", "v1.4.jpg", "b.q10.jpg", "b.ref.png"]
    found = indexed(
        write_members(tmp_path / "a.tar", [(name, b"x") for name in names]), endings={"reference": "ref.png"}
    )
    assert [one.reference and one.reference.name for one in found] == [
        "v1.2.ref.png",
        "v1.3.ref.png",
        None,
        "b.ref.png",
    ]


@pytest.fixture
def score(cli):
    def score(source, *flags):
        told = cli("score", source, "--metrics", "free_energy", "--out", "out", "--json", *flags)
        return iqa_dask.open_results("out"), told

    return score


def test_a_field_that_no_sample_has_is_refused_and_one_that_is_added_scores_nothing(score, cli, tmp_path):
    samples = [
        {"__key__": str(number), "jpg": data, "json": {"url": "u", "w": 1}} for number, data in enumerate(IMAGES)
    ]
    write_tar(tmp_path / "a.tar.gz", samples)
    assert score("a.tar.gz", "--carry", "url")[1].json["scored"] == 4
    flags = "--metrics", "free_energy", "--out", "out", "--scheduler", cli.scheduler()
    assert "did you mean 'url'" in cli.refusal("score", "a.tar.gz", "--carry", "urls", *flags)
    results, told = score("a.tar.gz", "--carry", "url,w")
    assert (told.json["scored"], results.w.values.tolist(), "free_energy: 4 reused." in told.err) == (0, [1] * 4, True)


@pytest.mark.slow
def test_a_field_that_is_added_in_a_bucket_scores_nothing(score, bucket, tmp_path):
    write_tar(tmp_path / "shards/a.tar", [{"__key__": "a", "jpg": IMAGES[0], "txt": "words"}])
    write_parquet(tmp_path / "shards/b.parquet", {"image": IMAGES[1:]}, txt=list("abc"), url=list("xyz"))
    bucket.upload(tmp_path / "shards")
    assert score(bucket / "", "--open-archives", "--carry", "url")[1].json["scored"] == 4
    results, told = score(bucket / "", "--open-archives", "--carry", "url,txt")
    assert (told.json["scored"], results.txt.values.tolist()) == (0, ["words", *"abc"])


def test_every_kind_of_shard_in_a_folder_is_scored_and_those_without_rows_are_named(score, tmp_path):
    write_members(tmp_path / "mixed/a.tar", [("a.jpg", IMAGES[0])])
    write_members(tmp_path / "mixed/words.tar", [("a.txt", b"words")])
    pq.write_table(pa.table({"image": IMAGES[1:2]}), tmp_path / "mixed/b.parquet")
    pq.write_table(pa.table({"photo": IMAGES[2:3]}), tmp_path / "mixed/c.parquet")
    pq.write_table(pa.table({"url": ["u"]}), tmp_path / "mixed/urls.parquet")
    results, told = score("mixed", "--open-archives")
    assert column(results, "status") == dict.fromkeys(["a.tar::a.jpg", "b.parquet::0", "c.parquet::0"], "ok")
    assert ("no image: words.tar" in told.err, "no image: urls.parquet" in told.err) == (True, True)


def with_skippable_frames(data):
    """As pzstd writes it: each frame follows one that gives its size."""
    frames = (pa.compress(data[start : start + 2000], "zstd", asbytes=True) for start in range(0, len(data), 2000))
    return b"".join(struct.pack("<III", 0x184D2A50, 4, len(frame)) + frame for frame in frames)


@pytest.mark.slow
def test_tars_as_real_tools_write_them(score, tmp_path):
    (folder := tmp_path / "files").mkdir(), (shards := tmp_path / "shards").mkdir()
    for name, data in (("a.jpg", IMAGES[0]), ("a.txt", b"words"), ("c.jpg", IMAGES[1]), ("c.txt", b"other")):
        (folder / name).write_bytes(data)
    (folder / "b.jpg").hardlink_to(folder / "a.jpg"), (folder / "b.txt").hardlink_to(folder / "a.txt")
    require("tar"), require("git")
    script = """tar cf ../shards/links.tar *; tar czf ../shards/links.tgz *; tar -b 4096 -cf ../shards/blocks.tar *
        tar -b 4096 -czf ../shards/blocks.tgz *; tar -b 1 -cf ../shards/small.tar *
        tar -b 4096 -cf - a* > ../shards/joined.tar; for n in b c; do tar cf - $n*; done >> ../shards/joined.tar
        git init -q; git add .; git -c user.name=a -c user.email=a@example.org commit -qm a
        git archive -o ../shards/git.tar HEAD"""
    subprocess.run(["bash", "-ec", script], cwd=folder, check=True)
    (shards / "frames.tar.zst").write_bytes(with_skippable_frames((shards / "links.tar").read_bytes()))
    results, _ = score("shards", "--open-archives", "--carry", "txt")
    first, second = map(iqa_dask.free_energy, IMAGES[:2])
    assert results.free_energy.values.tolist() == [first, first, second] * 8
    assert results.txt.values.tolist() == ["words", "words", "other"] * 8


def test_a_symbolic_link_in_a_tar_is_a_row_and_zeros_at_its_end_are_a_loss(tmp_path):
    with tarfile.open(file := tmp_path / "a.tar", "w") as archive:
        (link := tarfile.TarInfo("link.jpg")).type, link.linkname = tarfile.SYMTYPE, "a.jpg"
        archive.addfile(link)
    file.write_bytes(file.read_bytes() + bytes(3_000_320))
    assert [one.image.error.status for one in indexed(file)] == ["unsupported", "damaged"]


def test_zip_names_as_info_zip_writes_them(tmp_path):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("cafXX.jpg", b"x")
        archive.writestr("oldY.jpg", b"x")
        (info := zipfile.ZipInfo("z_.jpg")).extra = b"up\x0d\0\1" + struct.pack("<I", zlib.crc32(b"z_.jpg"))
        info.extra += "z猫.jpg".encode()
        archive.writestr(info, b"x")
    data = out.getvalue().replace(b"XX", "é".encode()).replace(b"oldY", "oldé".encode("cp437"))
    for content in (data, data[: data.index(b"PK\1\2")]):
        (tmp_path / "a.zip").write_bytes(content)
        assert [one.image.name for one in indexed(tmp_path / "a.zip") if not one.image.error] == [
            "café.jpg",
            "oldé.jpg",
            "z猫.jpg",
        ]


def test_lists_of_images_are_scored_also_by_their_index(score, tmp_path, cli):
    pq.write_table(pa.table({"images": [IMAGES[:3], [], IMAGES[3:]], "text": list("abc")}), tmp_path / "a.parquet")
    score("a.parquet")
    results, _ = score("a.parquet", "--metrics", "nferm")
    texts = {"0::0": "a", "0::1": "a", "0::2": "a", "1": "b", "2::0": "c"}
    assert column(results, "text") == {f"a.parquet::{place}": text for place, text in texts.items()}
    assert results.nferm.values[results.status == "ok"].tolist() == list(map(iqa_dask.nferm, IMAGES))


def test_bytes_are_never_taken_for_paths(tmp_path, cli):
    pq.write_table(pa.table({"image": [[IMAGES[:2]]]}), tmp_path / "nested.parquet")
    (tmp_path / "inline.jsonl").write_text(json.dumps({"image": {"bytes": "AAAA" * 1000}}))
    for name in ("nested.parquet", "inline.jsonl"):
        assert len(message := cli.refusal("score", name, "--out", "out")) < 500
        assert "path" in message
    with pytest.raises(iqa_dask.UsageError, match="does not hold paths"):
        iqa_dask.score(pa.table({"img": IMAGES}))
