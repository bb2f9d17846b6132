"""Getting the backbone's weights to the driver, and from there to the workers."""

import json
import logging
import time

import pytest
from distributed import Client, LocalCluster

import iqa_dask
from iqa_dask.models.backbone.weights import FILE
from tests.support.commands import finish, start
from tests.support.hub import Hub
from tests.support.pictures import crop, save


@pytest.fixture
def hub(weights, tmp_path):
    save(tmp_path / "archive/a.png", crop(0, 300, 300))
    server = Hub(weights.read_bytes(), tmp_path / "cache")
    yield server
    server.go_away()


@pytest.fixture
def run(hub, client, tmp_path):
    def run(*arguments, code=0, wait=True, **environment):
        on_cluster = [] if arguments[0] == "fetch" else ["--scheduler", client.scheduler.address]
        process = start(*arguments, *on_cluster, "--json", cwd=tmp_path, **hub.environment | environment)
        return finish(process, code) if wait else process

    return run


@pytest.mark.slow
def test_two_first_jobs_at_once_download_once_and_later_ones_never(hub, run):
    for process in [run("audit", "archive", "--out", out, wait=False) for out in ("one", "other")]:
        assert finish(process).json["models"] == {"photo": "dinov2-small"}
    assert hub.downloads == 1
    hub.go_away()
    later = run("audit", "archive", "--out", "later")
    assert (later.json["models"], "Warning" in later.err) == ({"photo": "dinov2-small"}, False)


@pytest.mark.slow
def test_a_cut_file_is_fetched_again_and_a_wrong_one_is_never_used(hub, run, tmp_path):
    whole, hub.content = hub.content, hub.content[:-1] + b"?"
    assert "another SHA-256" in run("fetch", code=1).err
    assert run("audit", "archive", "--out", "audits").json["models"] == {"photo": "hand-made features"}
    hub.content = whole
    cached = tmp_path / run("fetch").json["weights"]
    cached.write_bytes(whole[:1000])
    assert run("audit", "archive", "--out", "audits").json["models"] == {"photo": "dinov2-small"}
    assert cached.read_bytes() == whole


@pytest.mark.slow
def test_a_named_folder_needs_no_hub(hub, run, tmp_path):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / FILE).write_bytes(b"cut")
    assert run("fetch", IQA_DASK_WEIGHTS="kept").json == {"weights": str(tmp_path / "kept" / FILE)}
    hub.go_away()
    assert run("audit", "archive", "--out", "audits", "--weights", "kept").json["models"] == {"photo": "dinov2-small"}


@pytest.mark.parametrize(("content", "words"), [(None, "does not exist"), (b"cut", "is cut off or is not")])
def test_a_named_folder_without_them_is_an_error(content, words, pairs, cli):
    if content:
        (pairs / FILE).write_bytes(content)
    assert words in cli.refusal("audit", "copies", "--out", "audits", "--weights", pairs)
    assert not (pairs / "audits").exists()


@pytest.mark.slow
def test_without_a_network_a_job_says_so_once_and_goes_on(hub, run, weights, tmp_path):
    hub.go_away()
    started = time.monotonic()
    offline = run("audit", "archive", "--out", "audits", "--log-format", "json")
    assert time.monotonic() - started < 60  # the hub's client alone would retry for minutes
    warnings = [line["message"] for line in map(json.loads, offline.err.splitlines()) if line["level"] == "warning"]
    assert (len(warnings), offline.json["models"]) == (1, {"photo": "hand-made features"})
    assert "iqa-dask fetch" in warnings[0]
    assert "fetch" in run("audit", "archive", "--out", "new", "--set", "photo.network=true", code=2).err

    # Once the results hold the network's scores, they are not given up for want of it.
    assert run("audit", "archive", "--out", "audits", "--weights", weights.parent).json["has_new_scale"]
    run("score", "archive", "--out", "audits", "--metrics", "free_energy")
    assert "holds its scores" in run("audit", "archive", "--out", "audits", code=2).err
    assert run("audit", "archive", "--out", "audits", "--set", "photo.network=false").json["counts"]["scored"] == 0


@pytest.mark.slow
def test_workers_need_no_cache_even_if_they_come_later(hub, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, env=hub.environment, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for _ in ("at first", "after a restart"):
            results = iqa_dask.score(tmp_path / "archive", metrics="photo", client=client)
            assert results.photo.item() == iqa_dask.photo(tmp_path / "archive/a.png")
            client.restart()
    assert (hub.downloads, hub.cache.exists()) == (0, False)
