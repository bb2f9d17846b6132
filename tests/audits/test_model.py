"""Seeded sequences of what befalls an archive, against a plain model of what its audit must say.

IQA_DASK_SEQUENCES=500 runs that many.
"""

import errno
import hashlib
import os
import random
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest

import iqa_dask
from iqa_dask.audits.history import History
from iqa_dask.storage.local import LocalStore
from iqa_dask.storage.location import Location
from tests.audits.archives import findings, overwrite, rot
from tests.support.faulty_disk import failing
from tests.support.tagging import tagged, xmp

# For a file that was ever in a bag, a return to the listed content is `restored`, which the model does not follow.
OF_CONTENT = ("restored", "changed", "retagged")
KINDS = ("corrupted", "newly_corrupted", "removed", "returned", "moved", "new", "missing", "invalid_bag", *OF_CONTENT)
EVENTS = ("add", "edit", "move", "rot", "rot", "restore", "accept", "delete", "unmount", "narrow", "outage", "kill")
EVENTS += ("retag", "retag", "change_disk", "change_disk", "rebag")
PAYLOAD = 576  # the last bytes of every file, of which the first few tell which file it is
BAG = "c/"


def content_of(name, seed):
    samples = np.random.default_rng(seed).integers(256, size=(24, 24), dtype=np.uint8)
    is_video = name.endswith(".mov")
    return samples.tobytes() if is_video else tagged(samples, "TIFF", xmp=xmp(attributes='xmp:Rating="1"'))


def identity(content):
    return content[-PAYLOAD:][:16]


@dataclass
class Known:
    content: bytes
    unrotted: bytes | None = None  # while it is rotted
    listed: bytes | None = None  # while its manifest disputes it
    accepted: bytes | None = None
    is_absent: bool = False

    @property
    def is_corrupted(self):
        return bool(self.unrotted or self.listed)


class Model:
    """It knows no dates, sizes or hashes: only which file is which, and what each holds."""

    def __init__(self):
        self.files, self.ever_bagged = {}, set()

    def audit(self, disk, manifest, scope=""):
        found = {kind: set() for kind in KINDS}
        disk = {name: content for name, content in disk.items() if name.startswith(scope)}
        gone = [name for name in self.files if name.startswith(scope) and name not in disk]
        for name in sorted(disk.keys() - self.files.keys()):
            origins = [old for old in gone if composed(old) == composed(name)]
            origins += [old for old in gone if identity(self.files[old].content) == identity(disk[name])]
            if origins:
                gone.remove(origins[0])
                self.files[name] = self.files.pop(origins[0])
                self.files[name].is_absent = False
            else:
                self.files[name] = Known(disk[name])
            if name.startswith(BAG) or self.ever_bagged & set(origins[:1]):
                self.ever_bagged.add(name)
            found["moved" if origins else "new"].add(name)
        for name, content in disk.items():
            self._compare(name, content, manifest.get(composed(name)), found)
        for name in gone:
            if not self.files[name].is_absent:
                found["removed"].add(name)
            self.files[name].is_absent = True
        found["corrupted"] = {name for name, known in self.files.items() if known.is_corrupted}
        if not scope:
            bagged = {composed(name) for name in disk if name.startswith(BAG)}
            found["missing"] = manifest.keys() - bagged
            found["invalid_bag"] = {BAG} if bagged - manifest.keys() else set()
        return found

    def accept(self, name):
        known = self.files[name]
        known.accepted = known.content if known.listed else known.accepted
        known.unrotted = known.listed = None
        if known.is_absent:
            del self.files[name]

    def _compare(self, name, content, listed, found):
        known = self.files[name]
        was_corrupted = known.is_corrupted
        if known.is_absent:
            found["returned"].add(name)
        good = known.unrotted or known.listed
        if content == known.unrotted:
            found["restored"].add(name)
            known.unrotted = None
        elif content[-PAYLOAD:] != known.content[-PAYLOAD:]:
            found["changed"].add(name)
            if identity(content) == identity(known.content) and not was_corrupted:
                known.unrotted = known.content
        elif content != known.content:
            found["retagged"].add(name)
        if content in (known.accepted, listed or good):
            known.listed = None
        elif listed:
            known.listed = listed
        if known.is_corrupted and not was_corrupted:
            found["newly_corrupted"].add(name)
        known.content, known.is_absent = content, False


def composed(name):
    return unicodedata.normalize("NFC", name)


class Killed(BaseException):
    pass


class Sequence:
    def __init__(self, seed, folder, client, monkeypatch):
        self.chance, self.seeds = random.Random(seed), iter(range(1000))
        self.archive, self.audits, self.away = folder / "archive", folder / "audits", folder / "away"
        self.client, self.monkeypatch, self.model, self.backups = client, monkeypatch, Model(), {}
        self.write(self.archive / "a/always.tif")
        for folder in ("a", "b", "b", f"{BAG}data", f"{BAG}data", None, None):
            self.write(self.fresh_path(folder))
        self.rebag()
        if self.chance.random() < 0.3:
            self.rot()

    def disk(self):
        files = (file for file in self.archive.rglob("*") if file.suffix in (".tif", ".mov"))
        return {file.relative_to(self.archive).as_posix(): file.read_bytes() for file in files}

    def fresh_path(self, folder=None, ending=None):
        folder = folder or self.chance.choice(["a", "a", f"{BAG}data", *(() if self.away.exists() else "bb")])
        return self.archive / folder / f"é{next(self.seeds)}{ending or self.chance.choice(['.tif', '.tif', '.mov'])}"

    def some_file(self, ending=""):
        names = sorted(name for name in self.disk().keys() - {"a/always.tif"} if name.endswith(ending))
        return self.archive / self.chance.choice(names) if names else self.write(self.fresh_path(ending=ending))

    def write(self, file):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content_of(file.name, seed := next(self.seeds)))
        os.utime(file, ns=(0, (1_700_000_000 + 10 * seed) * 10**9 + 1_000_001 * (seed + 1)))
        return file

    def add(self):
        self.write(self.fresh_path())

    def edit(self):
        self.write(self.some_file())

    def retag(self):
        file = self.some_file(".tif")
        rated = re.sub(rb'(?<=Rating=")\d', lambda stars: b"%d" % (int(stars[0]) % 5 + 1), file.read_bytes())
        self.chance.choice([overwrite, type(file).write_bytes])(file, rated)

    def move(self):
        file = self.some_file()
        target = self.fresh_path(ending=file.suffix)
        target.parent.mkdir(exist_ok=True)
        file.rename(target)

    def change_disk(self):
        """It cuts dates to seconds, shifts them or sets them anew, and may spell names in another form."""
        redate = self.chance.choice([lambda date: date // 10**9 * 10**9, lambda date: date + 3600 * 10**9, None])
        form = self.chance.choice(["NFC", "NFD"])
        for name in self.disk():
            file = self.archive / name
            os.utime(file, **({"ns": (0, redate(file.stat().st_mtime_ns))} if redate else {}))
            file.rename(self.archive / unicodedata.normalize(form, name))

    def rebag(self):
        self.manifest = {composed(name): content for name, content in self.disk().items() if name.startswith(BAG)}
        (self.archive / BAG / "bagit.txt").write_text("BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n")
        for algorithm in ("md5", "sha256"):
            listed = self.manifest.items()
            lines = (f"{hashlib.new(algorithm, data).hexdigest()} {name.removeprefix(BAG)}\n" for name, data in listed)
            (self.archive / BAG / f"manifest-{algorithm}.txt").write_text("".join(lines))

    def delete(self):
        self.some_file().unlink()

    def rot(self):
        good = rot(self.some_file(), -1 - next(self.seeds))
        self.backups.setdefault(identity(good), good)

    def restore(self):
        for name, content in sorted(self.disk().items()):
            if identity(content) in self.backups and self.chance.random() < 0.7:
                overwrite(self.archive / name, self.backups[identity(content)])

    def unmount(self):
        """Or mount again."""
        (self.archive / "b").mkdir(exist_ok=True)
        if self.away.exists():
            self.away.replace(self.archive / "b")
        else:
            (self.archive / "b").rename(self.away)
            (self.archive / "b").mkdir()

    def accept(self):
        if names := sorted(name for name, known in self.model.files.items() if known.is_corrupted):
            iqa_dask.accept(self.audits, name := self.chance.choice(names))
            self.model.accept(name)

    def narrow(self):
        self.audit("a/")

    def outage(self):
        with (
            failing(self.client, {".tif": errno.ENOTCONN, ".mov": errno.ENOTCONN}),
            pytest.raises(iqa_dask.UnfinishedError),
        ):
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
            self.model.audit(self.disk(), self.manifest)

    def audit(self, scope=""):
        is_first = not self.model.files
        counts = self._run(exclude=["b", BAG] if scope else None)["counts"]
        expected, found = self.model.audit(self.disk(), self.manifest, scope), findings(self.audits)
        for kind in set(KINDS) - ({"new"} if is_first else set()):
            assert counts[kind] == len(found[kind]), kind
            unmodelled = self.model.ever_bagged if kind in OF_CONTENT else set()
            names = {name for name in found[kind] if not name.endswith(".txt")}
            assert names - unmodelled == expected[kind] - unmodelled, kind

    def _run(self, **settings):
        return iqa_dask.audit(self.archive, out=self.audits, verify=1, other_files=True, client=self.client, **settings)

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
