"""The supervisor of this machine's workers, and the small job that does without them."""

import json
import os
import signal

import psutil
import pytest

import iqa_dask
from tests.jobs.test_process_faults import COUNT, all_gone, family, job, write_images
from tests.support.commands import SABOTAGE, finish, start, until

DYING_YOUNG = """
import os, pathlib, signal

def dask_setup(worker):
    folder = pathlib.Path(os.environ["DEATHS"])
    if len(list(folder.glob("died-*"))) < 5:
        (folder / f"died-{os.getpid()}").touch()
        os.kill(os.getpid(), signal.SIGKILL)
"""
FIRST_CHILD_FAILS = """
import os, pathlib, signal, time

def fail_once():
    if not (mark := pathlib.Path(__file__).with_name("failed")).exists():
        mark.touch()
        {failure}

os.register_at_fork(after_in_child=fail_once)
"""
SWELLING_ONCE = """
import os, pathlib, time

def dask_setup(worker):
    if not (mark := pathlib.Path(os.environ["DEATHS"], "swollen")).exists():
        mark.touch()
        ballast = b"x" * (worker.memory_manager.memory_limit + 10**7)
        time.sleep(3600)
"""


def preloading(code):
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([code])}


@pytest.mark.slow
def test_a_worker_that_dies_as_it_starts_is_replaced(tmp_path):
    command = job(write_images(tmp_path / "in"), tmp_path / "out")
    process = start(*command, "--workers", 1, "--wait", 60, DEATHS=str(tmp_path), **preloading(DYING_YOUNG))
    assert finish(process).json["counts"] == {"ok": COUNT}
    assert len(list(tmp_path.glob("died-*"))) == 5


@pytest.mark.slow
def test_a_worker_that_outgrows_its_memory_is_ended_and_replaced(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import distributed.system\ndistributed.system.MEMORY_LIMIT = 10**9\n")
    command = job(write_images(tmp_path / "in"), tmp_path / "out")
    environment = {"DEATHS": str(tmp_path), "PYTHONPATH": str(tmp_path), **preloading(SWELLING_ONCE)}
    assert finish(start(*command, "--workers", 1, "--wait", 60, **environment)).json["counts"] == {"ok": COUNT}
    assert (tmp_path / "swollen").exists()


@pytest.mark.slow
def test_workers_that_cannot_start_end_the_job_without_a_wait(tmp_path):
    process = start(*job(write_images(tmp_path / "in"), tmp_path / "out"), **preloading("import no_such_module\n"))
    said = finish(process, 1).err
    assert "--debug" in said.splitlines()[-1]
    assert "workers could not be started" in said
    assert "Traceback" not in said


@pytest.mark.slow
def test_a_killed_supervisor_ends_the_job_and_leaves_no_worker(tmp_path):
    command = job(write_images(tmp_path / "in", n05=b"WAIT"), tmp_path / "out")
    process = start(*command, "--workers", 2, GATE=str(tmp_path / "gate"), **SABOTAGE)
    waiting = until(lambda: list(tmp_path.glob("waiting-*")))[0]
    children = family(process)
    os.kill(psutil.Process(int(waiting.name.partition("-")[2])).ppid(), signal.SIGKILL)
    assert "Traceback" not in finish(process, 1).err
    assert all_gone(children)


def test_a_small_job_needs_no_cluster_and_has_the_same_scores(tmp_path, client):
    image = write_images(tmp_path / "in") / "n00.png"
    assert "worker" not in finish(start(*job(image, tmp_path / "out"))).err
    assert iqa_dask.open_results(tmp_path / "out").equals(iqa_dask.score(image, metrics="free_energy", client=client))


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["os.kill(os.getpid(), signal.SIGKILL)", "time.sleep(3600)"], ids=["dies", "hangs"])
def test_a_small_job_whose_child_fails_is_done_by_the_cluster(failure, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(FIRST_CHILD_FAILS.format(failure=failure))
    image = write_images(tmp_path / "in") / "n00.png"
    result = finish(start(*job(image, tmp_path / "out"), "--timeout", 4, PYTHONPATH=str(tmp_path)))
    assert (tmp_path / "failed").exists()
    assert "Running on" in result.err
    assert result.json["counts"] == {"ok": 1}
