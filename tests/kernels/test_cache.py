import os
import shutil
import subprocess
import sys

from tests.support.commands import ROOT

SCRIPT = """
import numpy as np, iqa_dask
from iqa_dask.kernels.pixels import squared_error_rows as kernel
iqa_dask.psnr(np.zeros((4, 4), np.uint8), np.ones((4, 4), np.uint8))
print(iqa_dask.__file__, sum(kernel.stats.cache_hits.values()))
"""


def test_kernels_are_cached_when_neither_the_install_nor_home_is_writable(tmp_path):
    shutil.copytree(ROOT / "iqa_dask", tmp_path / "iqa_dask", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in ("iqa_dask/kernels/__pycache__", "home"):  # files in the folders' place stop even root
        (tmp_path / blocked).touch()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
    runs = [
        subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True)
        for _ in range(2)
    ]
    assert [run.split() for run in runs] == [[str(tmp_path / "iqa_dask/__init__.py"), hits] for hits in "01"]
