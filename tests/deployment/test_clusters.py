"""Clusters that someone else started."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import iqa_dask
from tests.support.clusters import Apart, tls_flags
from tests.support.commands import SABOTAGE, finish, start, until
from tests.support.pictures import crop, encoded, pairing
from tests.support.s3 import end


@pytest.mark.slow
def test_over_tls_sharing_only_s3_while_a_worker_leaves_and_another_joins(tmp_path, bucket, client, cli):
    for number in range(12):
        bucket.write(f"in/{number}.png", encoded(crop(number, 40, 40)) + b"WAIT" * (number >= 4))
    with Apart(tmp_path, tls=True, GATE=str(tmp_path / "gate"), **SABOTAGE) as cluster:
        leaving, staying = cluster.worker("first"), cluster.worker("second")
        command = ["score", bucket / "in", "--metrics", "free_energy", "--scheduler", cluster.address]
        job = start(*command, *cluster.flags, "--out", bucket / "out", "--batch-size", 1)
        cluster.callback(end, job)
        until(lambda: all((tmp_path / f"waiting-{worker.pid}").exists() for worker in (leaving, staying)))
        end(leaving)
        joining = cluster.worker("third")
        until((tmp_path / f"waiting-{joining.pid}").exists)
        (tmp_path / "gate").touch()
        finish(job)

        assert [worker.poll() for worker in (staying, joining)] == [None, None]
        socket.create_connection(("127.0.0.1", cluster.port)).close()
        (tmp_path / "stranger").mkdir()
        refused = cli.refusal(*command, *tls_flags(tmp_path / "stranger"), "--out", "other", "--wait", 1)
        assert "certificates" in refused
    undisturbed = iqa_dask.score(bucket / "in", metrics="free_energy", client=client)
    assert iqa_dask.open_results(bucket / "out").equals(undisturbed)


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with Apart(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


def test_a_job_waits_for_its_first_worker_up_to_a_limit(empty, pairs, cli):
    result = cli("score", *pairing(pairs), "--out", "out", "--scheduler", empty.address, "--wait", 1, code=1)
    assert "Waiting up to 1 s" in result.err
    assert "no worker for 1 s" in result.err


@pytest.mark.parametrize(
    ("name", "preload", "words"),
    [
        ("bare", "import sys; sys.modules['iqa_dask'] = None", "lacks iqa-dask"),
        ("old", "import iqa_dask; iqa_dask.__version__ = '0.0.1'", "has iqa-dask 0.0.1"),
        ("blind", "from iqa_dask.storage.location import Location; Location.stat = lambda _: None", "cannot see"),
    ],
)
def test_an_unfit_worker_is_named_before_any_work(name, preload, words, empty, pairs, cli):
    (pairs / "unfit.py").write_text(preload)
    worker = empty.worker(name, DASK_DISTRIBUTED__WORKER__PRELOAD=str([str(pairs / "unfit.py")]))
    try:
        assert words in cli.refusal("score", *pairing(pairs), "--out", "out", "--scheduler", empty.address)
    finally:
        end(worker)
    assert not list(pairs.glob("out/journal/*"))


@pytest.mark.slow
def test_every_thread_of_a_worker_is_used_and_scores_are_the_same(empty, pairs, client):
    for copy in pairs.glob("copies/**/*.jpg"):
        copy.write_bytes(copy.read_bytes() + b"WAIT")
    worker = empty.worker("threads", threads=3, GATE=str(pairs / "gate"), **SABOTAGE)
    settings = {"reference": pairs / "masters", "match": r"(.+)_q\d+", "metrics": "fsimc,sff,sss,ssim", "batch_size": 1}
    with ThreadPoolExecutor() as pool, Client(empty.address, set_as_default=False) as theirs:
        job = pool.submit(iqa_dask.score, pairs / "copies", client=theirs, **settings)
        try:
            until(lambda: [*theirs.run(lambda dask_worker: dask_worker.state.executing_count).values()] == [3])
        finally:
            (pairs / "gate").touch()
            threaded = job.result()
            end(worker)
    assert threaded.equals(iqa_dask.score(pairs / "copies", client=client, **settings))
