"""Users' models: batches, resources, carried fields and text. And the metrics of other libraries."""

import sys

import numpy as np
import pytest
from distributed import Client

import iqa_dask
from tests.support.clusters import Apart
from tests.support.pictures import crop, encoded, pairing, save
from tests.support.shards import write_members


@pytest.fixture
def folder(tmp_path):
    for number in range(11):
        save(tmp_path / f"images/{number:02}.png", crop(number, 40, 40 + number))
    return tmp_path / "images"


def test_a_batch_that_raises_costs_one_row(folder, tmp_path, client):
    @iqa_dask.metric(batch=4, values={"width": float, "among": float, "shape": 2, "parity": str})
    def model(images):
        if any(image.shape[1] == 45 for image in images):
            raise ValueError("a bad one")
        return [
            {"width": one.shape[1], "among": len(images), "shape": one.shape[:2], "parity": "eo"[one.shape[1] % 2]}
            for one in images
        ]

    (folder / "cut.png").write_bytes((folder / "00.png").read_bytes()[:200])
    results = iqa_dask.score(folder, metrics=[model, "free_energy"], out=tmp_path / "out", client=client)
    assert results.status.values.tolist() == ["ok"] * 5 + ["partial"] + ["ok"] * 5 + ["damaged"]
    assert "a bad one" in results.reason.values[5]
    good = results.isel(row=results.status.values == "ok")
    assert good.model_width.values.tolist() == good.width.values.tolist() == good.model_shape.values[:, 1].tolist()
    assert (good.model_among.max(), good.model_among.min()) == (4, 1)
    assert "".join(results.model_parity.values) == "eoeoeeoeoe"
    assert len(iqa_dask.export(tmp_path / "out", where="model_parity=o")) == 4
    assert list(iqa_dask.summarize(tmp_path / "out", by="model_parity")["groups"]) == ["(none)", "e", "o"]


def test_results_that_could_belong_to_other_images_are_refused(folder, client):
    @iqa_dask.metric(batch=4)
    def skipping(images):
        return np.array([[image.shape[1]] for image in images if image.shape[1] != 41])  # a column, as networks give

    results = iqa_dask.score(folder, metrics=[skipping], client=client)
    np.testing.assert_array_equal(results.skipping, [40, np.nan, *range(42, 51)])
    assert "0 results for a batch of 1" in results.reason.values[1]


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.slow
def test_a_score_depends_on_the_fields_that_it_was_given(folder, tmp_path, client, batch):
    @iqa_dask.metric(columns=["txt"], batch=batch, version=1)
    def length(image, txt):
        return list(map(len, txt)) if batch else len(txt)

    def job(*captions, metrics=(length, "free_energy")):
        rows = (f"{name}.png,{text}" for name, text in zip(("00", "00", "01"), captions, strict=True))
        (folder / "list.csv").write_text("\n".join(["image,txt", *rows]))
        done = [0]
        keywords = {"out": tmp_path / "out", "client": client, "progress": lambda count, total: done.append(count)}
        iqa_dask.score(folder / "list.csv", metrics=metrics, **keywords)
        return iqa_dask.export(tmp_path / "out").to_pydict().get("length"), max(done)

    assert job("a", "bb", "ccc") == ([1, 2, 3], 3)
    assert job("a", "bb", "ccc") == ([1, 2, 3], 0)
    assert job("a", "bb", "dddd") == ([1, 2, 4], 1)
    assert job("x", "y", "z", metrics="free_energy") == (None, 0)


def test_the_fields_of_shards_must_be_carried(tmp_path, client):
    @iqa_dask.metric(columns=["txt"], text=True)
    def shouted(image, txt):
        return txt.upper()

    shard = write_members(tmp_path / "0.tar", [("a.png", encoded(crop(0))), ("a.txt", b"a cat")])
    with pytest.raises(iqa_dask.UsageError, match="--carry txt"):
        iqa_dask.score(shard, metrics=[shouted], client=client)
    assert iqa_dask.score(shard, metrics=[shouted], carry=["txt"], client=client).shouted.item() == "A CAT"


def test_a_setup_gets_the_options_that_it_names(folder, tmp_path, client):
    def load(checkpoint, gain):
        return gain * float(open(checkpoint).read())  # noqa: PTH123

    @iqa_dask.metric(setup=load)
    def loaded(image, state, gain=2):
        return state + gain

    with pytest.raises(iqa_dask.UsageError, match=r"loaded\.checkpoint"):
        iqa_dask.score(folder, metrics=[loaded], client=client)
    for weight in (10, 100):
        (file := tmp_path / f"{weight}.txt").write_text(str(weight))
        keywords = {"options": {"loaded.checkpoint": str(file)}, "out": tmp_path / "out", "client": client}
        assert set(iqa_dask.score(folder, metrics=[loaded], **keywords).loaded.values) == {2 * weight + 2}


@pytest.mark.slow
def test_a_metric_runs_only_where_its_resource_is(folder, tmp_path):
    @iqa_dask.metric(resources={"GPU": 1}, batch=2, text=True)
    def place(images):
        from distributed import get_worker

        return [str(get_worker().name)] * len(images)

    with Apart(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        cluster.worker("plain")
        with pytest.raises(iqa_dask.UsageError, match="GPU=1, and none has it"):
            iqa_dask.score(folder, metrics=[place], client=client)
        cluster.worker("fast", flags=["--resources", "GPU=1", "--name", "fast"])
        assert set(iqa_dask.score(folder, metrics=[place], client=client).place.values) == {"fast"}
    assert set(iqa_dask.score(folder, metrics=[place], workers=1, resources={"GPU": 1}).place.values) == {"0"}


@pytest.mark.slow
def test_bridged_scores_are_the_libraries_own(pairs, cli, torch, monkeypatch):
    import piq
    import pyiqa
    from PIL import Image

    of_piq = ("haarpsi", "vif_p", "mdsi", "vsi", "srsim", "dss", "multi_scale_gmsd", "iw_ssim", "total_variation")
    of_pyiqa = ("nlpd", "vif", "ssimc", "piqe")
    names = ",".join([*(f"piq:{name}" for name in of_piq), *(f"pyiqa:{name}" for name in of_pyiqa)])
    flags = "--metrics", names, "--out", "out", "--workers", 1, "--fail-on", "piq:haarpsi<1", "--json"
    assert cli("score", *pairing(pairs), *flags, code=3).json["counts"] == {"ok": 6}
    results = iqa_dask.open_results("out")
    for row in map(results.isel, ({"row": 0}, {"row": 5})):
        files = pairs / "copies" / row.image.item(), pairs / "masters" / row.reference.item()
        x, y = (torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)[None] / 255 for file in files)
        for name in of_piq:
            function = piq.information_weighted_ssim if name == "iw_ssim" else getattr(piq, name)
            own = function(x) if name == "total_variation" else function(x, y)
            assert row[f"piq_{name}"].item() == pytest.approx(own.item(), rel=1e-5, abs=1e-5), name
        for name in of_pyiqa:
            own = pyiqa.create_metric(name)(*map(str, files))
            assert row[f"pyiqa_{name}"].item() == pytest.approx(own.item(), rel=1e-5, abs=1e-5), name
    assert (results.pyiqa_nlpd.direction, results.piq_haarpsi.version) == ("lower", f"piq {piq.__version__}")

    def offline(*arguments, **keywords):
        raise OSError("no network")

    monkeypatch.setattr("torch.hub.download_url_to_file", offline)
    monkeypatch.setenv("TORCH_HOME", str(pairs / "empty"))
    for name, words in {
        "piq:haarpsy": "did you mean 'haarpsi'",
        "pyiqa:fid": "Unknown",
        "piq:brisque": "weights",
    }.items():
        assert words in cli.refusal("score", *pairing(pairs), "--metrics", name, "--out", "other")


def test_a_missing_library_is_one_sentence(pairs, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyiqa", None)
    assert "needs pyiqa" in cli.refusal("score", *pairing(pairs), "--metrics", "pyiqa:lpips", "--out", "out")
