"""The package as users get it: installed outside the checkout, with no extras."""

import os
import subprocess
import sys

import pytest

from tests.support.commands import BIN, ROOT, require

pytestmark = pytest.mark.slow
REVIEW = """
import iqa_dask, urllib.request as web
with iqa_dask.review("iqa-demo/audit", no_browser=True) as server:
    for address in ("", "files", "app.css", "app.js", "viewer.js", "picture/0/image/small"):
        print(web.build_opener(web.ProxyHandler({})).open(server.url + address).status)
"""


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_and_review_run_from_an_install(origin, tmp_path):
    package = f"git+{ROOT.as_uri()}"
    require("git")
    if origin == "wheel":
        run(BIN / "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run("env/bin/pip", "install", "--no-compile", package, cwd=tmp_path)
    assert "ok: 18" in run("env/bin/iqa-dask", "demo", cwd=tmp_path)
    assert "flower_truncated.jpg" in (tmp_path / "iqa-demo/audit/latest/report.html").read_text()
    assert run("env/bin/python", "-c", REVIEW, cwd=tmp_path).split() == ["200"] * 6
