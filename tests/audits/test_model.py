"""Seeded sequences of what befalls an archive, against a plain model of what its audit must say.

IQA_DASK_SEQUENCES=500 runs that many.
"""

import errno
import os
import random
from contextlib import suppress
from dataclasses import dataclass

import pytest

import iqa_dask
from iqa_dask.audits.history import History
from iqa_dask.storage.local import LocalStore
from iqa_dask.storage.location import Location
from tests.audits.archives import findings, overwrite, rot, write
from tests.support.faulty_disk import failing

KINDS = ("corrupted", "newly_corrupted", "restored", "changed", "removed", "returned", "moved", "new")
EVENTS = ("add", "edit", "move", "rot", "rot", "restore", "accept", "delete", "unmount", "narrow", "outage", "kill")


@dataclass
class Known:
    content: bytes
    date: int
    good: bytes | None = None  # while it is corrupted
    is_absent: bool = False


class Model:
    def __init__(self):
        self.files = {}

    def audit(self, disk, scope=""):
        found = {kind: set() for kind in KINDS}
        disk = {name: file for name, file in disk.items() if name.startswith(scope)}
        gone = [name for name in self.files if name.startswith(scope) and name not in disk]
        for name in sorted(disk.keys() - self.files.keys()):
            origins = [old for old in gone if self.files[old].date == disk[name].date]
            if origins:
                gone.remove(origins[0])
                self.files[name] = self.files.pop(origins[0])
                self.files[name].is_absent = False
            else:
                self.files[name] = Known(disk[name].content, disk[name].date)
            found["moved" if origins else "new"].add(name)
        for name, now in disk.items():
            self._compare(name, now, found)
        for name in gone:
            if not self.files[name].is_absent:
                found["removed"].add(name)
            self.files[name].is_absent = True
        found["corrupted"] = {name for name, known in self.files.items() if known.good}
        return found

    def accept(self, name):
        self.files[name].good = None
        if self.files[name].is_absent:
            del self.files[name]

    def _compare(self, name, now, found):
        known = self.files[name]
        if known.is_absent:
            found["returned"].add(name)
        if now.content == known.good:
            found["restored"].add(name)
            known.good = None
        elif now.content != known.content:
            found["changed"].add(name)
            if now.date == known.date and not known.good:
                found["newly_corrupted"].add(name)
                known.good = known.content
        known.content, known.date, known.is_absent = now.content, now.date, False


class Killed(BaseException):
    pass


class Sequence:
    def __init__(self, seed, folder, client, monkeypatch):
        self.chance, self.seeds = random.Random(seed), iter(range(1000))
        self.archive, self.audits, self.away = folder / "archive", folder / "audits", folder / "away"
        self.client, self.monkeypatch, self.model, self.backups = client, monkeypatch, Model(), {}
        write(self.archive / "a/always.bmp", next(self.seeds))
        for _ in range(5):
            self.add()

    def disk(self):
        files = self.archive.rglob("*.bmp")
        return {
            file.relative_to(self.archive).as_posix(): Known(file.read_bytes(), file.stat().st_mtime_ns)
            for file in files
        }

    def fresh_path(self):
        folder = "a" if self.away.exists() else self.chance.choice("ab")
        return self.archive / folder / f"{next(self.seeds)}.bmp"

    def some_file(self):
        names = sorted(self.disk().keys() - {"a/always.bmp"})
        return self.archive / self.chance.choice(names) if names else self.add()

    def add(self):
        return write(self.fresh_path(), next(self.seeds))

    def edit(self):
        write(self.some_file(), next(self.seeds))

    def move(self):
        file, target = self.some_file(), self.fresh_path()
        target.parent.mkdir(exist_ok=True)
        file.rename(target)

    def delete(self):
        self.some_file().unlink()

    def rot(self):
        file = self.some_file()
        self.backups.setdefault(file.stat().st_mtime_ns, rot(file, -1 - next(self.seeds)))

    def restore(self):
        for name, file in self.disk().items():
            if file.date in self.backups and self.chance.random() < 0.7:
                overwrite(self.archive / name, self.backups[file.date])

    def unmount(self):
        """Or mount again."""
        (self.archive / "b").mkdir(exist_ok=True)
        if self.away.exists():
            self.away.replace(self.archive / "b")
        else:
            (self.archive / "b").rename(self.away)
            (self.archive / "b").mkdir()

    def accept(self):
        if names := sorted(name for name, known in self.model.files.items() if known.good):
            iqa_dask.accept(self.audits, name := self.chance.choice(names))
            self.model.accept(name)

    def narrow(self):
        self.audit("a/")

    def outage(self):
        with failing(self.client, {".bmp": errno.ENOTCONN}), pytest.raises(iqa_dask.UnfinishedError):
            self._run()

    def kill(self):
        """At one of its writes. If that was after the last that counts, the audit took place."""
        before, steps, fatal = self._latest(), iter(range(10**6)), self.chance.randrange(1, 40)
        with self.monkeypatch.context() as patch, suppress(Killed):
            for name in ("write", "upload", "delete"):

                def step(store, path, *arguments, real=getattr(LocalStore, name)):  # noqa: B008
                    if "/lease/" not in path and next(steps) >= fatal:
                        raise Killed
                    return real(store, path, *arguments)

                patch.setattr(LocalStore, name, step)
            self._run()
        if self._latest() != before:
            self.model.audit(self.disk())

    def audit(self, scope=""):
        is_first = not self.model.files
        counts = self._run(include=[scope] if scope else None)["counts"]
        expected, found = self.model.audit(self.disk(), scope), findings(self.audits)
        assert {kind: counts[kind] for kind in KINDS} == {kind: len(expected[kind]) for kind in KINDS}
        assert is_first or {kind: set(found[kind]) for kind in KINDS} == expected

    def _run(self, **settings):
        return iqa_dask.audit(self.archive, out=self.audits, verify=1, client=self.client, **settings)

    def _latest(self):
        return History(Location.of(self.audits)).previous()["run"]


SEQUENCES = int(os.environ.get("IQA_DASK_SEQUENCES", "6"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_an_audit_reports_what_the_model_does(seed, tmp_path, client, monkeypatch, quickly):
    sequence = Sequence(seed, tmp_path, client, monkeypatch)
    sequence.audit()
    for _ in range(2):
        for event in sequence.chance.choices(EVENTS, k=4):
            getattr(sequence, event)()
        sequence.audit()
