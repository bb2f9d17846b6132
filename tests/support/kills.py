"""Kills drivers at seeded random moments, and checks that no row is lost or doubled.

    python -m tests.support.kills 200

Half die by the clock, and half at one of their writes or deletions, which reaches every step of rolling up and
publishing. Each driver is a fork of this process, so that it starts at once.
"""

import contextlib
import io
import json
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from importlib import import_module
from pathlib import Path

import pyarrow.parquet as pq

import iqa_dask
import iqa_dask.commands.score
import iqa_dask.engine.scoring
import iqa_dask.results.zarr_table
from iqa_dask.cli.session import invoke
from iqa_dask.results import ledger
from iqa_dask.storage.local import LocalStore
from tests.support.clusters import Apart
from tests.support.pictures import crop, save

FILES = 32
STAGES = {"_merge": "rolling up", "compact": "compacting", "publish": "publishing", "begin": "planning"}


def forked(function, *arguments):
    if (child := os.fork()) == 0:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                os._exit(function(*arguments) or 0)
        except BaseException:
            traceback.print_exc()
        os._exit(99)
    return child


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def drive(command, notes, fatal_step=None):
    """Notes each record that it is told of, and each write or deletion that it comes to."""
    ledger.OBJECTS_PER_ROLL_UP, steps = 3, iter(range(10**6))
    real_add = ledger.Ledger.add

    def add(self, records, name):
        with (notes / "keys").open("ab") as file:
            file.write(b"".join(records["key"].to_pylist()))
        real_add(self, records, name)

    def noting(real):
        def step(self, path, *arguments):
            if "/lease/" not in path:
                callers = [frame.name for frame in traceback.extract_stack()]
                stage = next((STAGES[name] for name in STAGES if name in callers), None)
                stage = stage or (
                    "publishing" if "scores.zarr" in path else "rolling up" if "/journal/" in path else "starting"
                )
                with (notes / "steps").open("a") as file:
                    print(stage, file=file)
                if next(steps) == fatal_step:
                    os.kill(os.getpid(), signal.SIGKILL)
            return real(self, path, *arguments)

        return step

    ledger.Ledger.add = add
    for name in ("write", "upload", "delete"):
        setattr(LocalStore, name, noting(getattr(LocalStore, name)))
    with contextlib.redirect_stderr(io.StringIO()):
        return invoke(command)


def check_nothing_is_lost(out, notes):
    told = (notes / "keys").read_bytes() if (notes / "keys").exists() else b""
    kept = {key for file in out.glob("journal/*.parquet") for key in pq.read_table(file)["key"].to_pylist()}
    assert {told[at : at + 16] for at in range(0, len(told), 16)} <= kept


def finish_and_compare(command, out, expected):
    with contextlib.redirect_stderr(io.StringIO()):
        assert invoke(command) == 0
    results = iqa_dask.open_results(out)
    assert results.equals(iqa_dask.open_results(expected))
    assert len(set(results.image.values)) == results.sizes["row"] == FILES


def after_a_kill(command, out, notes, expected):
    check_nothing_is_lost(out, notes)
    finish_and_compare(command, out, expected)


def main(kills, folder, cluster):
    def command(out):
        flags = ["--metrics", "free_energy", "--batch-size", "2", "--scratch", str(folder / "scratch")]
        return ["score", str(folder / "in"), "--out", str(out), "--scheduler", cluster.address, *flags]

    for number in range(FILES):
        save(folder / f"in/{number}.png", crop(number, 24, 24))
    for name in ("warm", "whole"):
        (notes := folder / f"{name}-notes").mkdir()
        started = time.monotonic()
        assert exit_code(forked(drive, command(folder / name), notes)) == 0
    seconds, steps = time.monotonic() - started, len((notes / "steps").read_text().splitlines())

    chance, stages, attempt = random.Random(0), Counter(), 0
    while stages.total() < kills:
        attempt += 1
        out, notes = folder / f"out-{attempt}", folder / f"notes-{attempt}"
        notes.mkdir()
        fatal_step = chance.randrange(steps) if attempt % 2 else None
        driver = forked(drive, command(out), notes, fatal_step)
        if fatal_step is None:
            time.sleep(chance.uniform(0, seconds))
            os.kill(driver, signal.SIGKILL)
        if exit_code(driver) == -signal.SIGKILL:
            stages["by the clock" if fatal_step is None else (notes / "steps").read_text().splitlines()[-1]] += 1
            assert exit_code(forked(after_a_kill, command(out), out, notes, folder / "whole")) == 0, attempt
    print(
        json.dumps(
            {"kills": stages, "scratch": [one.name for one in (folder / "scratch").glob("*/*") if one.stat().st_size]}
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Apart(Path(scratch)) as apart:
        for worker in ("one", "two"):
            apart.worker(worker)
        for name in (
            "duckdb",
            "xarray",
            "iqa_dask.cli.commands",
            "iqa_dask.commands.open_results",
        ):  # or each fork would
            import_module(name)
        main(int(sys.argv[1]), Path(scratch), apart)
