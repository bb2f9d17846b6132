import os
import shutil
import subprocess
import sys
import tempfile

import pytest

from iqa_dask.kernels.jit import COMPILING
from iqa_dask.models.backbone.graph_cache import cached_graph
from tests.support.commands import BIN, ROOT
from tests.support.pictures import pairing

SCRIPT = """
import sys, numpy as np, iqa_dask, iqa_dask.kernels.compiler
print(iqa_dask.__file__, flush=True)
sys.stdin.read()
iqa_dask.psnr(np.zeros((4, 4), np.uint8), np.ones((4, 4), np.uint8))
"""
LOGGED = {"NUMBA_DEBUG_CACHE": "1"}


def begun(folder, environment):
    """A process that will use a kernel once its input is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=folder, env=environment | LOGGED, **pipes)


def saved_and_loaded(log):
    return log.count("data saved"), log.count("data loaded")


@pytest.mark.slow
def test_kernels_are_cached_when_neither_the_install_nor_home_is_writable(tmp_path):
    shutil.copytree(ROOT / "iqa_dask", tmp_path / "iqa_dask", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in ("iqa_dask/kernels/__pycache__", "home"):  # files in the folders' place stop even root
        (tmp_path / blocked).touch()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
    logs = [begun(tmp_path, environment).communicate()[0] for _ in range(2)]
    assert all(log.startswith(str(tmp_path / "iqa_dask/__init__.py")) for log in logs)
    assert list(map(saved_and_loaded, logs)) == [(1, 0), (0, 1)]


@pytest.mark.slow
def test_of_processes_that_need_a_kernel_at_once_only_one_compiles_it(tmp_path):
    processes = [begun(ROOT, os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    assert sorted(saved_and_loaded(process.stdout.read()) for process in processes) == [(0, 1), (0, 1), (1, 0)]
    assert [process.wait() for process in processes] == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["score", "compare"])
def test_a_first_run_says_once_that_it_is_compiling(pairs, tmp_path, command):
    def times_said(out):
        master = min((pairs / "masters").rglob("*.*"))
        arguments = [*pairing(pairs), "--workers", "2", "--out", out] if command == "score" else [master, master]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        line = [BIN / "iqa-dask", command, *arguments, "--metrics", "psnr"]
        return subprocess.run(line, env=environment, capture_output=True, text=True, check=True).stderr.count(COMPILING)

    assert [times_said(tmp_path / "first"), times_said(tmp_path / "second")] == [1, 0]


def test_the_backbones_graph_is_built_once_and_again_if_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    graphs = iter([b"first", b"second", b"third"])
    assert [cached_graph(range(3), graphs.__next__) for _ in range(2)] == [b"first", b"first"]
    (file,) = tmp_path.glob("*/*.graph")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    assert cached_graph(range(3), graphs.__next__) == b"second"
    assert cached_graph(range(4), graphs.__next__) == b"third"
