"""The package as users get it: installed outside the checkout, with no extras."""

import os
import subprocess
import sys
from zipfile import ZipFile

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


def wheel_of(source, folder):
    run(BIN / "pip", "wheel", "--no-deps", source, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return wheel_of(ROOT, tmp_path_factory.mktemp("wheel"))


def test_an_install_from_git_has_every_file_of_the_wheel(package, tmp_path):
    require("git")
    with ZipFile(package) as built, ZipFile(wheel_of(f"git+{ROOT.as_uri()}", tmp_path)) as from_git:
        assert sorted(from_git.namelist()) == sorted(built.namelist())


def test_the_demo_and_review_run_from_an_install(package, tmp_path):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    run("env/bin/pip", "install", "--no-compile", package, cwd=tmp_path)
    assert "ok: 18" in run("env/bin/iqa-dask", "demo", cwd=tmp_path)
    assert "flower_truncated.jpg" in (tmp_path / "iqa-demo/audit/latest/report.html").read_text()
    assert run("env/bin/python", "-c", REVIEW, cwd=tmp_path).split() == ["200"] * 6
