"""Running the command line: in this process on the shared cluster, or as a process of its own."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from iqa_dask.cli.session import invoke

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
SABOTAGE = {"DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([str(Path(__file__).with_name("sabotage.py"))])}


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


class Cli:
    def __init__(self, capsys, scheduler):
        self._capsys, self.scheduler = capsys, scheduler

    def __call__(self, *arguments, code=0):
        words = list(map(str, arguments))
        if (
            words[0] in ("score", "audit", "pack", "train", "filter")
            and code != 2
            and not {"--workers", "--scheduler"} & set(words)
        ):
            words += ["--scheduler", self.scheduler()]
        self._capsys.readouterr()
        result = Result(invoke(words), *self._capsys.readouterr())
        assert result.code == code, result.err
        return result

    def refusal(self, *arguments):
        """The one sentence of a usage error."""
        result = self(*arguments, code=2)
        assert result.out == ""
        assert result.err.splitlines()[-1].startswith("Error: ")
        assert "Traceback" not in result.err
        return result.err.splitlines()[-1]


def start(*arguments, program="iqa-dask", cwd=None, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [BIN / program, *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, env=os.environ | environment, start_new_session=True, **pipes)


def finish(process, code=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == code, err
    return Result(code, out, err)


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.05)
    return found


def require(program):
    """Its path. Without it the test is skipped, unless every test must run."""
    if path := shutil.which(program, path=f"{BIN}:{os.environ['PATH']}:/usr/sbin"):
        return path
    return (pytest.fail if os.environ.get("IQA_DASK_ALL_TESTS") else pytest.skip)(f"{program} is not installed")
