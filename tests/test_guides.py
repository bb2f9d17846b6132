"""Each walk-through runs in a shell, from an empty folder, and prints what its page shows."""

import contextlib
import os
import re
import signal
import subprocess

import pytest

from tests.support.commands import BIN, ROOT
from tests.support.s3 import free_ports

GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
NUMBER = re.compile(r"-?\d+(?:[.,]\d+)*")


def steps(page):
    """Each command, and the lines that are shown under it."""
    for block in re.findall(r"^```console\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = step.replace("\\\n", "").splitlines()
            yield command, shown


class Shell(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, self._ports = folder, dict(zip(("8786", "8787"), map(str, free_ports(2)), strict=True))

    def run(self, command):
        """Its standard output, as if the folder were the reader's home."""
        command = re.sub("878[67]", lambda found: self._ports[found[0]], command)
        place = {"cwd": self._folder, "env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}}
        if command.endswith("&"):
            server = subprocess.Popen(["bash", "-c", command[:-1]], start_new_session=True, **place)
            self.callback(server.wait)
            self.callback(os.killpg, server.pid, signal.SIGKILL)
            return []
        done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True, **place)
        assert done.returncode == 0, done.stderr
        return done.stdout.replace(str(self._folder), "/home/you").splitlines()


def agrees(shown, printed):
    """Counts and words are exact. Scores and sizes move a little with the processor and the encoders' versions."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for ours, theirs in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        if ours != theirs and not ("." in ours and float(theirs) == pytest.approx(float(ours), rel=0.05)):
            return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_a_walk_through(page, tmp_path, weights):
    with Shell(tmp_path) as shell:
        for command, shown in steps(page):
            printed = shell.run(command)
            remaining = iter(printed)
            for line in shown:
                if line != "...":
                    assert any(agrees(line, other) for other in remaining), "\n".join([command, line, "", *printed])
            assert "..." in shown or len(shown) == len(printed), "\n".join([command, *printed])
