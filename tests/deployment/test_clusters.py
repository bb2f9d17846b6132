"""Clusters that someone else started."""

import resource
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import iqa_dask
from iqa_dask.engine import local
from tests.support.clusters import Apart, tls_flags
from tests.support.commands import BIN, SABOTAGE, finish, start, until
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_job_waits_for_a_scheduler_that_is_not_up_yet(tmp_path, pairs, cli):
    cluster = Apart(tmp_path)
    command = ["score", *pairing(pairs), "--metrics", "psnr", "--out", pairs / "out", "--scheduler", cluster.address]
    assert "No Dask scheduler came up" in cli(*command, "--wait", 0.5, code=1).err
    job = start(*command)
    assert any("Waiting up to 600 s for the scheduler" in line for line in job.stderr)
    with cluster:
        cluster.worker("late")
        finish(job)


@pytest.mark.slow
def test_workers_that_stay_paused_end_the_job_with_the_cause(empty, pairs, cli):
    worker = empty.worker("paused", DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE="0.0001")
    try:
        told = cli("score", *pairing(pairs), "--out", "out", "--scheduler", empty.address, "--wait", 2, code=1).err
    finally:
        end(worker)
    assert told.count("Dask has paused 1 worker") == 2


def test_local_workers_are_as_many_as_fit():
    gigabyte = 1 << 30
    assert [local.workers_that_fit(16, memory * gigabyte, 1) for memory in (1, 2, 5, 64)] == [1, 1, 4, 16]


@pytest.mark.slow
def test_a_local_cluster_in_little_memory_is_never_paused(pairs):
    """Dask takes this limit for the container's, and left to itself would give each worker half."""
    command = [BIN / "iqa-dask", "score", *pairing(pairs), "--out", pairs / "out", "--workers", "2"]
    done = subprocess.run(
        command,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_RSS, (500 << 20,) * 2),
        capture_output=True,
        timeout=300,
        check=False,
    )
    assert (done.returncode, b"ok: 6" in done.stdout) == (0, True), done.stderr
