"""Similar pictures, crops, and the overlap of two corpora."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray
from PIL import Image
from pytest import approx

import iqa_dask
from iqa_dask.audits.similarity.geometry import View, relation_of
from iqa_dask.audits.similarity.neighbours import nearest_pairs
from iqa_dask.audits.similarity.vectors import Vectors
from iqa_dask.database.connection import open_database, read_all
from iqa_dask.metrics.picture import Picture
from tests.audits.archives import findings, kept, listed
from tests.support.cases import image
from tests.support.pictures import crop, encoded, save, scaled
from tests.support.reframing import KINDS, reframed
from tests.support.shards import write_tar


def view(picture):
    return View.of(Picture(np.asarray(picture.convert("RGB"))))


def test_the_index_finds_nearly_what_a_full_search_finds():
    chance = np.random.default_rng(0)
    sources = chance.normal(size=(60, 384)).repeat(25, axis=0) + chance.normal(size=(1500, 384))
    copies = sources + 0.6 * chance.normal(size=sources.shape)

    def stored(matrix):
        unit = (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype("<f2")
        return Vectors(database.from_arrow("vectors", pa.table({"embedding": [row.tobytes() for row in unit]})))

    with open_database() as database:
        pairs = read_all(nearest_pairs(stored(copies), stored(sources), 1, 0.7, cell_size=50))
        assert (np.asarray(pairs["query"]) == np.asarray(pairs["target"])).sum() > 0.98 * 1500
        alike = stored(np.ones((500, 384)))  # which no cell can part
        assert len(set(read_all(nearest_pairs(alike, alike, 2, 0.7, cell_size=10))["query"].to_pylist())) == 500


@pytest.mark.parametrize("kind", KINDS)
def test_a_transform_is_named_and_so_is_its_source(kind):
    original = Image.fromarray(image("astronaut"))
    copy = view(reframed(original, kind, np.random.default_rng(1)))
    forward, backward = relation_of(copy, view(original)), relation_of(view(original), copy)
    assert (forward.transform.name.lower(), forward.is_first_derived) == (kind, True)
    assert (backward.transform, backward.is_first_derived) == (forward.transform, False)


def test_frames_of_a_panorama_and_shots_in_which_something_moved_are_no_crops():
    scene = image("coffee")
    assert relation_of(view(Image.fromarray(scene[:, :450])), view(Image.fromarray(scene[:, 120:]))) is None
    moved = scene.copy()
    moved[150:250, 200:330] = scene[150:250, 215:345]
    assert relation_of(view(Image.fromarray(moved[30:, 40:])), view(Image.fromarray(scene))) is None


@pytest.mark.slow
def test_crops_join_their_groups_and_are_never_waste(archive, audit, cli, weights):
    save(archive / "z.png", pixels := image("astronaut"))
    save(archive / "z small.jpg", scaled(pixels, 256, 256), quality=90)
    save(archive / "other.png", image("coffee"))
    for kind in KINDS:
        reframed(Image.fromarray(pixels), kind, np.random.default_rng(1)).save(archive / f"{kind}.png")
    (archive / "crop (1).png").write_bytes((archive / "crop.png").read_bytes())
    for _ in range(2):
        summary, rows = audit()
        assert (kept(rows), {row["group"] for row in rows.values()}, "other.png" in rows) == (["z.png"], {"1"}, False)
        assert [rows[f"{kind}.png"]["kind"] for kind in KINDS] == ["related"] * 3
        assert rows["crop.png"]["why"].startswith("it is a crop of z")
        assert listed(cli, "duplicate") == ["crop (1).png"]
    again = cli("audit", archive, "--out", "audits")
    assert "Comparing" not in again.err
    assert "3 pictures are cropped, bordered or straightened copies." in again.out
    assert (summary["crops"], summary["not_looked_for"]) == (3, ["overlap"])

    # An audit's table keeps its one dimension, and its embeddings serve all the same.
    assert dict(iqa_dask.open_results("audits").sizes) == {"row": 7}
    nearest = cli("similar", "audits", "crop.png", "--top", 6, "--json").json
    assert (nearest[0], nearest[-1]["image"]) == (
        {"image": "crop (1).png", "similarity": approx(1, abs=1e-3)},
        "other.png",
    )
    assert iqa_dask.similar("audits", archive / "crop.png", top=6) == nearest
    assert iqa_dask.similar("audits", save(archive.parent / "new.jpg", image("coffee")))[0]["image"] == "other.png"
    assert "neither" in cli.refusal("similar", "audits", "absent.png")

    assert cli("audit", archive, "--out", "audits", "--metrics", "embedding", "--json").json["counts"]["scored"] == 0
    stored = xarray.open_zarr("audits/scores.zarr").embedding
    assert (stored.shape, stored.dtype) == ((7, 384), np.float16)
    cli("export", "audits", "--to", "all.parquet")
    vector = pq.read_table("all.parquet")["embedding"][-1].as_py()
    assert (vector, np.linalg.norm(vector)) == (iqa_dask.embedding(archive / "z.png").tolist(), approx(1, abs=1e-3))


@pytest.mark.slow
def test_overlap_is_found_in_shards_and_never_denied_unseen(tmp_path, cli, weights):
    astronaut, coffee, cat = map(image, ("astronaut", "coffee", "chelsea"))
    test = {"a": encoded(astronaut), "b": encoded(coffee), "c": encoded(cat[20:260, 60:400], "JPEG")}
    train = {"same": test["a"], "turned": encoded(np.rot90(coffee[::2, ::2])), "crop": encoded(coffee[40:, 90:])}
    train |= {"mirrored": encoded(astronaut[60:, :50:-1]), "source": encoded(cat), "own": encoded(crop(0, 64, 64))}
    for name, samples in (("test", test), ("train", train)):
        write_tar(tmp_path / f"{name}.tar", [{"__key__": key, "png": data} for key, data in samples.items()])
    cli("audit", "test.tar", "--out", "test")
    assert "did not look for overlap" in cli.refusal("list", "test", "--finding", "overlap")
    assert "--against" in cli.refusal("audit", "train.tar", "--out", "audits", "--fail-on", "overlap>0")
    command = "audit", "train.tar", "--out", "audits", "--against", "test"
    assert "not looked for" in cli.refusal(*command, "--set", "photo.network=false")

    (tmp_path / "test.tar").rename(tmp_path / "away.tar")
    assert "could not be confirmed" in cli(*command, code=1).err
    (tmp_path / "away.tar").rename(tmp_path / "test.tar")
    assert "5 images are also in the other corpus" in cli(*command, "--fail-on", "overlap>0", code=3).out
    found = {name[11:-4]: row["detail"] for name, row in findings(tmp_path / "audits")["overlap"].items()}
    assert {name: detail.partition(" in /")[0] for name, detail in found.items()} == {
        "same": "It has the bytes of test.tar::a.png",
        "turned": "It is a copy of test.tar::b.png",
        "crop": "It is a crop of test.tar::b.png",
        "mirrored": "It is a crop of test.tar::a.png",
        "source": "It is the source of test.tar::c.png, which is a crop of it,",
    }
    assert cli("list", "audits", "--finding", "overlap").out.split() == [
        f"{tmp_path}/train.tar::{one}.png" for one in sorted(found)
    ]
    (tmp_path / "test.tar").unlink()  # which is needed no more
    assert cli(*command, "--json").json["counts"]["overlap"] == 5


def test_without_the_network_an_audit_says_what_it_did_not_look_for(archive, cli, quickly):
    save(archive / "a.png", crop())
    assert "Crops and similar pictures were not looked for" in cli("audit", archive, "--out", "audits").out
    assert "no embeddings" in cli.refusal("similar", "audits", "a.png")


def test_holidays_are_retrieved_and_distinct_shots_stay_apart(data, cli, weights):
    summary = cli("audit", data / "holidays", "--metrics", "embedding", "--out", "audits", "--json").json
    assert summary["counts"]["duplicate"] + summary["counts"]["near_duplicate"] == 0
    results = iqa_dask.open_results("audits")
    scenes, vectors = np.array([name[:4] for name in results.image.values]), results.embedding.values.astype(float)
    precisions = []
    for row, cosines in enumerate(vectors @ vectors.T):
        ranks = np.flatnonzero(scenes[[one for one in np.argsort(-cosines) if one != row]] == scenes[row]) + 1
        precisions += [np.mean(np.arange(1, len(ranks) + 1) / ranks)] if len(ranks) else []
    assert np.mean(precisions) >= 0.85
    with open("audits/latest/duplicates.csv") as file:  # noqa: PTH123
        assert sum(",false," in line for line in file) < 0.02 * len(scenes)
