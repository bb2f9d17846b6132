"""Real processes that are killed, hang, or collide."""

import json
import os
import resource
import signal
import subprocess
import threading

import psutil
import pytest
import xarray

import iqa_dask
from tests.support.commands import BIN, SABOTAGE, finish, start, until
from tests.support.pictures import column, crop, encoded

COUNT = 12


def write_images(folder, **endings):
    folder.mkdir(exist_ok=True)
    for number in range(COUNT):
        name = f"n{number:02}"
        (folder / f"{name}.png").write_bytes(encoded(crop(number, 40, 40)) + endings.get(name, b""))
    return folder


def job(source, out):
    return ["score", source, "--out", out, "--metrics", "free_energy", "--batch-size", 2, "--json"]


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return until(lambda: not any(map(alive, processes)), 30)


@pytest.fixture
def stalled(tmp_path, bucket, cli, client):
    """A job on S3 that has done all but one batch, which waits at a gate. And an undisturbed run's table."""
    bucket.upload(write_images(tmp_path / "in", n05=b"WAIT"), "in/")
    command = job(bucket / "in", bucket / "out")
    process = start(*command, "--workers", 2, GATE=str(tmp_path / "gate"), **SABOTAGE)
    try:
        until(lambda: list(tmp_path.glob("waiting-*")) or process.poll())
        until(lambda: cli("status", bucket / "out", "--json").json["done"] >= COUNT - 6)
        yield process, command, iqa_dask.score(tmp_path / "in", metrics="free_energy", client=client)
    finally:
        (tmp_path / "gate").touch()
        process.kill()
        process.communicate()


@pytest.mark.parametrize(
    "number",
    [signal.SIGKILL, *(pytest.param(number, marks=pytest.mark.slow) for number in (signal.SIGINT, signal.SIGTERM))],
    ids=lambda number: number.name,
)
def test_a_stopped_driver_leaves_no_process_and_loses_nothing(number, stalled, bucket, cli):
    process, command, undisturbed = stalled
    children = family(process)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    result = finish(process, -9 if number == signal.SIGKILL else 1)
    assert number == signal.SIGKILL or ("run the same command again" in result.err and "Traceback" not in result.err)
    assert all_gone(children)
    status = cli("status", bucket / "out", "--json").json
    assert (status["total"], status["finished"], status["counts"]) == (COUNT, False, {"ok": status["done"]})
    assert 0 < cli(*command).json["scored"] == COUNT - status["done"] <= 6
    assert xarray.open_zarr(bucket / "out/scores.zarr").load().equals(undisturbed)


@pytest.mark.slow
def test_a_second_run_is_refused_and_a_killed_worker_is_replaced(stalled, bucket, cli, tmp_path):
    process, command, undisturbed = stalled
    assert "in use by another run" in cli(*command, code=1).err
    os.kill(int(next(tmp_path.glob("waiting-*")).name.partition("-")[2]), signal.SIGKILL)
    (tmp_path / "gate").touch()
    finish(process)
    assert iqa_dask.open_results(bucket / "out").equals(undisturbed)


@pytest.mark.parametrize("moment", ["scores.zarr/free_energy/c/0", "scores.zarr/zarr.json", "a bulk delete"])
@pytest.mark.slow
def test_a_driver_killed_while_publishing(moment, tmp_path, bucket, proxy, cli, client):
    command = job(write_images(tmp_path / "in"), bucket / "out")
    cli(*command, "--exclude", "n0[0-5]*")
    reached = threading.Event()

    def script(request):
        publishing = request.method == "PUT" and request.path.endswith(moment)
        if reached.is_set() or publishing or (moment == "a bulk delete" and "delete" in request.query):
            reached.set()
            return "drop"
        return None

    proxy.script = script
    process = start(*command, "--scheduler", cli.scheduler(), "--out-option", f"endpoint={proxy.endpoint}")
    assert reached.wait(120)
    process.kill()
    process.communicate()
    if moment.startswith("scores"):
        with pytest.raises((FileNotFoundError, ValueError)):
            xarray.open_zarr(bucket / "out/scores.zarr")
    assert cli(*command).json["scored"] == 0
    assert (
        xarray.open_zarr(bucket / "out/scores.zarr")
        .load()
        .equals(iqa_dask.score(tmp_path / "in", metrics="free_energy", client=client))
    )


@pytest.mark.slow
def test_only_the_file_that_kills_or_hangs_its_worker_is_blamed(tmp_path, cli):
    command = job(write_images(tmp_path / "in", n02=b"KILL", n07=b"HANG"), tmp_path / "out")
    finish(start(*command, "--workers", 2, "--timeout", 1.5, GATE=str(tmp_path / "gate"), **SABOTAGE))
    results = iqa_dask.open_results("out")
    assert {name for name, status in column(results, "status").items() if status != "ok"} == {"n02.png", "n07.png"}
    assert "--timeout" in column(results, "reason")["n07.png"]
    assert len(list(tmp_path.glob("hung-*"))) == 2
    assert cli(*command, "--timeout", 1.5).json["counts"] == {"ok": COUNT}


def test_the_lease_of_a_dead_run_on_another_machine_runs_out(tmp_path, cli, monkeypatch):
    from iqa_dask.storage import lease

    assert lease.LIFETIME + lease.HEARTBEAT < 30
    monkeypatch.setattr(lease, "LIFETIME", 1)
    cli(*(command := job(write_images(tmp_path / "in"), "out")))
    next((tmp_path / "out/lease").iterdir()).write_text(json.dumps({"host": "elsewhere", "pid": 1}))
    assert "Waiting up to" in cli(*command).err


def test_a_full_disk_is_explained_and_finished_work_is_kept(tmp_path, cli):
    command = job(write_images(tmp_path / "in"), tmp_path / "out")
    cli(*command, "--exclude", "n0[0-5]*")
    full = subprocess.run(
        [BIN / "iqa-dask", *map(str, command)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert (full.returncode, "free some space" in full.stderr) == (1, True), full.stderr
    assert cli(*command).json["scored"] == 6
