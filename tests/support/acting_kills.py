"""Kills `quarantine`, `restore` and `repair` at seeded moments, and checks that no content is lost.

    python -m tests.support.acting_kills 200

A command dies as it comes to one of its changes to a disk or its requests to S3. It is then run again, and must end as
if nothing had happened. Each is a fork of this process, so that it starts at once.
"""

import json
import os
import random
import signal
import sys
import tempfile
from collections import Counter
from importlib import import_module
from itertools import count, cycle, islice, product
from pathlib import Path

import fsspec

from iqa_dask.cli.session import invoke
from iqa_dask.metrics import registry
from tests.audits.archives import rot, write, write_other
from tests.support import s3
from tests.support.clusters import Apart
from tests.support.kills import exit_code, forked

CHANGES = {"os.link", "os.rename", "os.remove", "os.utime", "os.chmod", "os.mkdir"}
ROTTED = "rotted/a.bmp", "rotted/b.bmp"


def succeed(function, *arguments):
    assert exit_code(forked(function, *arguments)) == 0, (function.__name__, arguments)


def command(words, steps_file=None, fatal_step=None):
    steps = count()

    def step():
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def on_event(event, arguments):
        is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (event in CHANGES or is_write) and "/places/" in str(arguments[0]):
            step()

    async def call(self, method, *arguments, **keywords):
        if not method.startswith(("get", "head", "list")):
            step()
        return await real_call(self, method, *arguments, **keywords)

    sys.addaudithook(on_event)
    filesystem = import_module("s3fs").S3FileSystem
    real_call, filesystem._call_s3 = filesystem._call_s3, call
    sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    code = invoke(list(map(str, words)))
    if steps_file:
        steps_file.write_text(str(next(steps)))
    return code


def read(root):
    filesystem, path = fsspec.url_to_fs(root, use_listings_cache=False)
    return {name.removeprefix(f"{path}/"): filesystem.cat_file(name) for name in filesystem.find(path)}


def put(root, files):
    filesystem, path = fsspec.url_to_fs(root, **({} if "://" in root else {"auto_mkdir": True}))
    filesystem.pipe({f"{path}/{name}": data for name, data in files.items()})


class Site:
    """An audited archive with waste, rejected files and sidecars, and a backup of it."""

    def __init__(self, folder, root, aside, scheduler):
        self.archive, self.aside, self.audits = f"{root}/archive", f"{aside}/aside", f"{folder}/audits"
        self.folder, self.backup = folder, folder / "backup"
        for seed, name in enumerate(["a.bmp", "b.bmp", "bad.bmp", *ROTTED]):
            write(self.backup / name, seed)
        for seed, name in enumerate(["x/same.bmp", "y/same.bmp"]):
            write(self.backup / name, seed)
        write_other(self.backup / "bad.xmp")
        self.good = read(str(self.backup))
        self.bad = {name: self.good[name][:-1] + bytes([self.good[name][-1] ^ 1]) for name in ROTTED}
        self.commands = {
            "quarantine": ["quarantine", self.audits, "--finding", "duplicate,rejected", "--to", self.aside],
            "restore": ["restore", self.aside],
            "repair": ["repair", self.audits, "--from", self.backup],
        }
        audit = ["audit", self.archive, "--out", self.audits, "--verify", 1, "--scheduler", scheduler]
        succeed(put, self.archive, self.good)
        succeed(command, audit)
        succeed(self.spoil)
        succeed(command, audit)
        succeed(command, ["mark", self.audits, "--reject", "bad.bmp"])

    def spoil(self):
        if "://" in self.archive:
            put(self.archive, self.bad)
        else:
            for name in ROTTED:
                rot(Path(self.archive, name))

    def check_nothing_is_lost(self):
        archive, aside = read(self.archive), read(self.aside)
        replaced = read(f"{self.audits}/replaced").values()
        for name, data in (self.good | self.bad).items():
            is_repaired = name in ROTTED and archive.get(name) == self.good[name] and data in replaced
            assert data in (archive.get(name), aside.get(name)) or is_repaired, name

    def check_done(self, name):
        moved = {"bad.bmp", "bad.xmp", "x/same.bmp", "y/same.bmp"} if name == "quarantine" else set()
        expected = self.good if name == "repair" else self.good | self.bad
        assert read(self.archive) == {name: data for name, data in expected.items() if name not in moved}
        assert {name for name in read(self.aside) if "iqa-dask" not in name} == moved

    def run(self, name, fatal_step=None):
        """Run a command to its end, after one kill if there is a fatal step. Tell whether that came."""
        words, was_killed = [*self.commands[name], "--scratch", self.folder / "scratch"], False
        if fatal_step is not None:
            was_killed = exit_code(forked(command, words, None, fatal_step)) == -signal.SIGKILL
            succeed(self.check_nothing_is_lost)
        succeed(command, words, self.folder / name if fatal_step is None else None)
        succeed(self.check_done, name)
        if name == "repair":
            succeed(self.spoil)
        return was_killed


def main(kills, folder, scheduler):
    disk, bucket = folder / "places", f"s3://{s3.BUCKET}"
    ends = {"disk": (disk / "0", disk / "0"), "s3": (f"{bucket}/1",) * 2, "disk to s3": (disk / "2", f"{bucket}/2")}
    sites = {kind: Site(disk / kind, *roots, scheduler) for kind, roots in ends.items()}
    steps = list(product(sites, ("quarantine", "restore", "repair")))
    for kind, name in steps:
        sites[kind].run(name)
    chance, killed = random.Random(0), Counter()
    for kind, name in islice(cycle(steps), 3 * kills):
        if killed.total() < kills:
            fatal_step = chance.randrange(int((sites[kind].folder / name).read_text()))
            killed[f"{name}, {kind}"] += sites[kind].run(name, fatal_step)
    print(json.dumps(killed))


if __name__ == "__main__":
    s3.confine_to_loopback()
    registry.FOR_AUDITS = "free_energy"
    for module in (
        "duckdb",
        "s3fs",
        "iqa_dask.cli.commands",
        "iqa_dask.commands.audit",
        "iqa_dask.commands.quarantine",
    ):
        import_module(module)  # or each fork would
    with tempfile.TemporaryDirectory() as scratch, Apart(Path(scratch)) as apart:
        (Path(scratch) / "s3").mkdir()
        with s3.Server(Path(scratch) / "s3"):
            apart.worker("one")
            main(int(sys.argv[1]), Path(scratch), apart.address)
