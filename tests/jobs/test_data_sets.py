"""`filter`, from results to shards that other people's loaders read."""

import hashlib
import io
import json
import os
import random
import signal
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image

import iqa_dask
from tests.support.commands import start, until
from tests.support.pictures import crop, encoded, save
from tests.support.shards import write_members, write_parquet

COUNT = 24


def picture(number):
    pixels = np.random.default_rng(number).integers(
        256, size=(24 + number % 5 * 8, 24 + number % 7 * 8), dtype=np.uint8
    )
    return encoded(pixels // (1 + number % 4), "PNG" if number % 3 else "JPEG")


def ending(number):
    return "png" if number % 3 else "jpg"


def members(numbers):
    """Keys start again in each shard, and the captions come after all the images."""
    images = [(f"{key}.{ending(number)}", picture(number)) for key, number in enumerate(numbers)]
    return images + [(f"{key}.txt", f"caption {number}".encode()) for key, number in enumerate(numbers)]


def write_source(folder, kind):
    folder.mkdir()
    for part in range(2):
        numbers = range(part * COUNT // 2, (part + 1) * COUNT // 2)
        if kind == "tar":
            write_members(folder / f"{part}.tar", members(numbers))
        elif kind == "zip":
            with zipfile.ZipFile(folder / f"{part}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, data in members(numbers):
                    archive.writestr(name, data)
        elif kind == "parquet":
            images, captions = list(map(picture, numbers)), [f"caption {number}" for number in numbers]
            write_parquet(folder / f"{part}.parquet", {"image": images}, rows_a_group=5, txt=captions)
        else:
            (folder / str(part)).mkdir()
            for name, data in members(numbers):
                (folder / str(part) / name).write_bytes(data)
    if kind == "manifest":
        rows = (f"{2 * one // COUNT}/{one % (COUNT // 2)}.{ending(one)},caption {one}" for one in range(COUNT))
        (folder / "list.csv").write_text("\n".join(["image,txt", *rows]))
    return {"folder": folder, "manifest": folder / "list.csv"}.get(kind, folder / f"*.{kind}")


def samples_in(folder):
    """Each sample's key, image, caption and scores, as webdataset or pyarrow reads them."""
    import webdataset

    found = []
    for file in sorted(Path(folder).glob("shard-*")):
        if file.suffix == ".parquet":
            rows = pq.read_table(file).to_pylist()
            found += [(row["__key__"], row["image"]["bytes"], row.get("txt"), row) for row in rows]
            continue
        for one in webdataset.WebDataset(str(file), shardshuffle=False):
            caption = one["txt"].decode() if "txt" in one else json.loads(one.get("json", "{}")).get("txt")
            found.append((one["__key__"], one.get("png") or one["jpg"], caption, json.loads(one["iqa.json"])))
    return found


def random_condition(chance, rows, depth=2):
    """An expression that means the same to us and to Python."""
    if depth and chance.random() < 0.7:
        left, right = (random_condition(chance, rows, depth - 1) for _ in range(2))
        return chance.choice([f"({left} and {right})", f"({left} or {right})", f"(not {left})"])
    term = chance.choice(["free_energy", "aspect", "short_side", "pixels / 2 + width", "bytes - height * 3"])
    if chance.random() < 0.2:
        return f"width in ({chance.choice(rows)['width']}, {chance.choice(rows)['width']})"
    return f"{term} {chance.choice(['<', '<=', '>', '>=', '!='])} {eval(term, {}, chance.choice(rows))!r}"


@pytest.mark.parametrize(
    "kind", ["tar", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("parquet", "zip", "folder", "manifest"))]
)
def test_it_agrees_with_a_plain_filter(kind, tmp_path, client):
    iqa_dask.score(write_source(tmp_path / "raw", kind), metrics="free_energy", out=tmp_path / "out", client=client)
    rows = iqa_dask.export(tmp_path / "out").to_pylist()
    for row in rows:
        width, height = row["width"], row["height"]
        row.update(aspect=width / height, short_side=min(width, height), pixels=width * height)
    numbers = {hashlib.sha256(picture(number)).hexdigest(): number for number in range(COUNT)}
    chance, trials = random.Random(kind), 0
    while trials < 4:
        where = random_condition(chance, rows)
        if not (wanted := [row for row in rows if eval(where, {}, row)]):
            continue
        format, out = ("tar", "parquet")[trials % 2], tmp_path / f"clean{trials}"
        trials += 1
        summary = iqa_dask.filter(
            tmp_path / "out", where=where, out=out, format=format, rows_per_shard=5, client=client
        )
        keys, images, captions, scores = zip(*samples_in(out), strict=True)
        assert list(images) == [picture(numbers[row["sha256"]]) for row in wanted], where
        assert list(captions) == [f"caption {numbers[row['sha256']]}" for row in wanted]
        assert [(one["origin"], one["free_energy"]) for one in scores] == [
            (row["image"], row["free_energy"]) for row in wanted
        ]
        assert len(set(keys)) == summary["kept"] == COUNT - sum(summary["removed"].values())
        assert len(summary["shards"]) == -(-len(wanted) // 5)


@pytest.mark.slow
@pytest.mark.parametrize("format", ["tar", "parquet"])
def test_hugging_face_loads_it_and_we_can_score_it_again(format, tmp_path, cli):
    import datasets

    cli("score", write_source(tmp_path / "raw", "tar"), "--metrics", "free_energy", "--out", "out")
    cli("filter", "out", "--out", "clean", "--format", format, "--rows-per-shard", 7)
    loaded = datasets.load_dataset(str(tmp_path / "clean"), split="train", cache_dir=str(tmp_path / "cache"))
    sizes = {f"caption {number}": Image.open(io.BytesIO(picture(number))).size for number in range(COUNT)}
    assert {row["txt"]: row["png" if format == "tar" else "image"].size for row in loaded} == sizes
    again = cli("score", f"clean/*.{format}", "--metrics", "free_energy", "--out", "again", "--json").json
    assert again["counts"] == {"ok": COUNT}


def test_the_best_copy_takes_the_place_of_a_keeper_that_fails(tmp_path, cli):
    whole = encoded(crop(0, 400, 400), "PNG")
    Image.fromarray(crop(0, 400, 400)).resize((280, 280), Image.Resampling.LANCZOS).save(small := io.BytesIO(), "JPEG")
    images = {"a.png": whole, "b.png": whole, "c.jpg": small.getvalue(), "d.png": whole[:3000]}
    write_members(tmp_path / "raw.tar", images.items())
    cli("score", "raw.tar", "--metrics", "photo", "--out", "out")
    assert "audit" in cli.refusal("filter", "out", "--drop", "duplicate", "--dry-run")
    assert "0 scored in this run" in cli("audit", "raw.tar", "--out", "out").out
    assert cli("list", "out", "--finding", "duplicate").out == f"{tmp_path}/raw.tar::b.png\n"
    table = iqa_dask.export("out").select(["keep", "copy_of"]).to_pydict()
    assert table == {"keep": [True, False, False, True], "copy_of": ["", "raw.tar::a.png", "raw.tar::a.png", ""]}

    for number, (where, kept) in enumerate({"width>0": "a.png", "key!=a": "b.png", "width<400": "c.jpg"}.items()):
        told = cli("filter", "out", "--where", where, "--drop", "duplicate,near_duplicate", "--out", number, "--json")
        assert [scores["origin"] for *_, scores in samples_in(str(number))] == [f"raw.tar::{kept}"]
        assert told.json["removed"]["damaged, or without a score"] == 1
    assert "| `not (width<400)` | 2 |" in Path("2/README.md").read_text()
    assert "--against" in cli.refusal("filter", "out", "--drop", "overlap", "--dry-run")


def test_each_image_has_its_own_members_whatever_the_names(tmp_path, cli):
    named = {"day 22.05.jpg": 0, "day 22.06.jpg": 3, "x/A.JPG": 6}
    others = {"day 22.06.txt": b"six", "day 22.05.txt": b"five", "x/A.TXT": b"a", "x/A.depth.npy": b"\0\1"}
    write_members(tmp_path / "raw.tar", [*((name, picture(one)) for name, one in named.items()), *others.items()])
    cli("score", "raw.tar", "--metrics", "free_energy", "--out", "out")
    cli("filter", "out", "--out", "clean")
    assert [sample[1:3] for sample in samples_in("clean")] == [
        (picture(0), "five"),
        (picture(3), "six"),
        (picture(6), "a"),
    ]
    with tarfile.open("clean/shard-000000.tar") as archive:
        assert archive.extractfile("000000002.depth.npy").read() == b"\0\1"


def test_loose_files_take_their_own_sidecars(tmp_path, cli):
    names = "12:30.jpg", "my.cat.jpg", "my.dog.png", "solo.v2.jpg"
    for number, name in enumerate(names):
        (tmp_path / "raw").mkdir(exist_ok=True)
        (tmp_path / "raw" / name).write_bytes(picture(number))
        (tmp_path / "raw" / name).with_suffix(".txt").write_text(name)
    cli("score", "raw", "--metrics", "free_energy", "--out", "out")
    assert "each is called jpg" in cli("filter", "out", "--out", "clean").out
    assert [sample[1:3] for sample in samples_in("clean")] == [(picture(at), name) for at, name in enumerate(names)]


def test_a_sample_that_damage_may_have_cut_short_is_left_out(tmp_path, cli):
    whole = [("0.jpg", picture(0)), ("0.txt", b"zero"), ("1.jpg", picture(3)), ("1.txt", b"one" * 1000)]
    data = write_members(tmp_path / "raw.tar", whole).read_bytes()
    (tmp_path / "raw.tar").write_bytes(data[: data.index(b"oneone") + 100])
    cli("score", "raw.tar", "--metrics", "free_energy", "--out", "out")
    assert "1 sample is left out as not whole" in cli("filter", "out", "--out", "clean").out
    assert [caption for _, _, caption, _ in samples_in("clean")] == ["zero"]


@pytest.mark.parametrize("kind", ["tar", "folder"])
@pytest.mark.slow
def test_a_changed_source_is_noticed_and_a_finished_data_set_is_not_replaced(kind, tmp_path, cli):
    cli("score", write_source(tmp_path / "raw", kind), "--metrics", "free_energy", "--out", "out")
    cli("filter", "out", "--out", "clean")
    assert "another --out" in cli.refusal("filter", "out", "--out", "clean", "--where", "width>30")
    assert "at character 1" in cli.refusal("filter", "out", "--dry-run", "--where", "read_csv('x') > 1")
    if kind == "tar":
        write_members(tmp_path / "raw/1.tar", members([1, 2]))
    else:
        save(tmp_path / "raw/1/1.png", crop(0))
    assert "changed or gone since" in cli("filter", "out", "--out", "second", code=1).err
    assert list(Path().glob("second/shard-*")) == []


@pytest.mark.slow
def test_killed_runs_from_bucket_to_bucket_end_with_the_same_shards(tmp_path, bucket, cli):
    write_source(tmp_path / "raw", "tar")
    bucket.upload(tmp_path / "raw", "raw/")
    cli("score", bucket / "raw/*.tar", "--metrics", "free_energy", "--out", "out")
    cli("filter", "out", "--out", "whole", "--rows-per-shard", 1)
    whole = {file.name: file.read_bytes() for file in Path("whole").glob("shard-*")}
    command = "filter", "out", "--out", bucket / "clean", "--rows-per-shard", 1

    def written():
        names = (name.removeprefix("clean/") for name in bucket.names("clean") if "shard-" in name)
        return {name: bucket.read(f"clean/{name}") for name in names}

    for count in sorted(random.Random(0).sample(range(1, COUNT - 4), 3)):
        process = start(*command, "--workers", 1, cwd=tmp_path)
        until(lambda process=process, count=count: process.poll() is not None or len(bucket.names("clean")) > count + 2)
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert written().items() <= whole.items()
    cli(*command)
    assert written() == whole
