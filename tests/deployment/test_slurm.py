import json
import os
import subprocess

import pytest

import iqa_dask
from tests.support.commands import BIN, ROOT, finish, start, until
from tests.support.pictures import pairing
from tests.support.slurm import output, slurm


@pytest.fixture(scope="module", autouse=True)
def running():
    with slurm():
        yield


def queue_empties():
    return until(lambda: not output("squeue", "--noheader"), 60)


@pytest.mark.slow
def test_the_adaptive_job_file(pairs):
    places = {"PHOTOS": str(pairs / "copies"), "WORK": str(pairs)}
    loopback = {"SCHEDULER_HOST": "127.0.0.1", "WORKER_ARGUMENTS": "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"}
    finish(start("run", ROOT / "jobs/score-on-slurm.toml", cwd=pairs, **places, **loopback))
    assert iqa_dask.open_results(pairs / "photo-scores").status.values.tolist() == ["ok"] * 6
    assert any("Registered to" in log.read_text() for log in pairs.glob("slurm-logs/*.err"))
    assert queue_empties()


@pytest.mark.slow
def test_fixed_workers_and_a_partition_that_does_not_exist(pairs, cli):
    settings = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host 127.0.0.1"]}
    flags = [f"--slurm={key}={json.dumps(value)}" for key, value in settings.items()]
    command = ["score", *pairing(pairs), "--metrics", "psnr", "--workers", 2, *flags]
    assert "nowhere" in cli.refusal(*command, "--out", "refused", "--slurm", "queue=nowhere")
    assert cli(*command, "--out", "out", "--json").json["counts"] == {"ok": 6}
    assert queue_empties()


@pytest.mark.slow
def test_the_batch_script(pairs):
    command = ["sbatch", "--wait", "--cpus-per-task=1", ROOT / "deploy/audit.sbatch", "copies", "audits"]
    subprocess.run(command, cwd=pairs, env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, check=True)
    assert json.loads((pairs / "audits/latest/summary.json").read_text())["counts"]["scored"] == 6


@pytest.mark.slow
def test_a_worker_whose_job_ends_is_replaced(pairs, cli, monkeypatch):
    """Slurm ends a job at its wall time as `scancel` does."""
    monkeypatch.setattr("iqa_dask.engine.slurm.POLL_SECONDS", 1)
    slurm_settings = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host 127.0.0.1"]}
    cancelled = []

    def progress(done, total):
        if done and not cancelled:
            cancelled.append(output("squeue", "--noheader", "--format=%i").split())
            subprocess.run(["scancel", *cancelled[0]], check=True)
            until(lambda: cancelled[0][0] not in output("squeue", "--noheader", "--format=%i").split())

    results = iqa_dask.score(
        pairs / "copies", metrics="free_energy", slurm=slurm_settings, batch_size=1, wait=60, progress=progress
    )
    assert (len(cancelled[0]), results.status.values.tolist()) == (1, ["ok"] * 6)
