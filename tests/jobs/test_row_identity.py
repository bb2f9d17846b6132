"""A row's score is its own, whatever the other rows are called and wherever they stand."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from pytest import approx

import iqa_dask
from tests.formats.labelled import LEVELS, STORES, write_labelled
from tests.support.pictures import crop, save

MASTER = crop(0, 16, 16) // 2
NAMES = ["a", "A", "a.png", "a (2)", "7", "x/a", "é", "e\u0301"]


def psnr_of(levels):
    return 20 * np.log10(255 / np.asarray(levels, float))


def as_arrays(folder, names, levels):
    copies = np.stack([MASTER + np.uint8(level) for level in levels])
    dimensions = ("n", "y", "x", "c")
    variables = {"reference": (dimensions, np.stack([MASTER] * len(levels))), "distorted": (dimensions, copies)}
    labels = {"n": np.array(names, object), "level": ("n", levels)}
    xarray.Dataset(variables, labels).to_zarr(folder / "store", consolidated=False)
    return {"source": folder / "store"}


def as_folder(folder, names, levels):
    """With one size and date, so that only the name tells the files apart."""
    for number, (name, level) in enumerate(zip(names, levels, strict=True)):
        os.utime(save(folder / f"copies/{number % 3}/{name}_{level}.bmp", MASTER + np.uint8(level)), (0, 0))
    return {"source": folder / "copies", "reference": save(folder / "master.bmp", MASTER)}


def as_manifest(folder, names, levels):
    """One image against many references, and some rows twice."""
    save(folder / "copy.bmp", MASTER)
    lines = []
    for name, level in zip(names, levels, strict=True):
        save(folder / f"{name}_{level}.bmp", MASTER + np.uint8(level))
        lines += [f"copy.bmp,{name}_{level}.bmp,{level}"] * (1 + level % 2)
    (folder / "list.csv").write_text("\n".join(["image,reference,level", *lines]))
    return {"source": folder / "list.csv"}


@pytest.mark.parametrize("write", [as_arrays, as_folder, as_manifest])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.slow
def test_scores_do_not_depend_on_names_labels_or_order(write, seed, tmp_path, client):
    random = np.random.default_rng(seed)
    levels = random.choice(np.arange(1, 100), 12, replace=False)
    given = write(tmp_path, random.choice(NAMES, 12).tolist(), levels)
    iqa_dask.pack(**given, out=tmp_path / "pack", client=client)
    for number, source in enumerate((given, {"source": tmp_path / "pack"})):
        results = iqa_dask.score(**source, metrics="psnr", out=tmp_path / f"out{number}", client=client, batch_size=5)
        own = (
            results.level.values
            if "level" in results
            else [Path(name).stem.split("_")[1] for name in results.image.values]
        )
        assert results.psnr.values == approx(psnr_of(own))
        assert set(map(int, own)) == set(levels)


def test_urls_that_differ_only_in_a_secret_are_different_rows(tmp_path, client):
    for level in LEVELS:
        os.utime(save(tmp_path / f"get?key={level}", MASTER + np.uint8(level), format="BMP"), (0, 0))
    (tmp_path / "list.txt").write_text("\n".join(f"local://{tmp_path}/get?key={level}" for level in LEVELS))
    results = iqa_dask.score(
        tmp_path / "list.txt", reference=save(tmp_path / "m.bmp", MASTER), metrics="psnr", client=client
    )
    assert results.psnr.values == approx(psnr_of(LEVELS))


def test_an_auxiliary_coordinate_is_a_column_and_not_the_name(tmp_path, client):
    results = iqa_dask.score(write_labelled(tmp_path, "classes"), metrics="psnr", client=client)
    assert results.image.values.tolist() == ["0", "1", "2", "3"]
    assert results.kind.values.tolist() == ["cat", "cat", "dog", "dog"]


@pytest.mark.slow
def test_an_audit_tells_rows_with_one_label_apart(tmp_path, client):
    store = write_labelled(tmp_path, "repeated")
    for new in (4, 0):
        counts = iqa_dask.audit(store, out=tmp_path / "audits", metrics="psnr", client=client)["counts"]
        assert [counts[name] for name in ("total", "new", "changed", "removed")] == [4, new, 0, 0]


@pytest.mark.parametrize(("name", "wrong"), [*zip(STORES, (2, 2, 0), strict=True), ("formats", 2)])
@pytest.mark.slow
def test_only_the_rows_that_the_first_release_got_wrong_are_made_again(name, wrong, tmp_path, server, cli):
    shutil.unpack_archive(Path(__file__).parents[1] / "formats/labelled/first-release.zip", tmp_path)
    server.files.put(str(tmp_path / "sources" / name), f"photos/labelled/{name}", recursive=True)
    source = [f"s3://photos/labelled/{name}"]
    if name == "formats":
        source = [f"{source[0]}/copies", "--reference", f"{source[0]}/master.bmp"]
    command = ["score", *source, "--metrics", "psnr", "--out", f"results/{name}", "--json"]
    assert cli(*command, "--dry-run").json["done"] == 4 - wrong
    assert [cli(*command).json["scored"] for _ in range(2)] == [wrong, 0]
    assert iqa_dask.open_results(f"results/{name}").psnr.values == approx(psnr_of(LEVELS))
