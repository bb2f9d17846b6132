"""A user's metric without a version is scored again after any edit that can be known, and after no other."""

import importlib
import sys

import pytest

import iqa_dask
from iqa_dask.metrics.user import UserMetric
from tests.support.pictures import crop, save

MODULE = """
import dataclasses, functools, re
import numpy as np
import iqa_dask

WEIGHTS, TABLE, NAMES = (0.2, 0.7), {"gain": [3]}, {"red", "green"}
KERNEL, PATTERN = np.arange(5000.0), re.compile("a+")
UNUSED = 100

@dataclasses.dataclass
class Settings:
    floor: float = 11
    def raised(self):
        return self.floor + 12

SETTINGS = Settings(13)

@functools.cache
def cached():
    return 14

def deeper(depth, step=15):
    return deeper(depth - 1) + step if depth else 16

def helper():
    return deeper(1) + cached()

def load():
    return 17

def make(offset, function):
    @iqa_dask.metric(setup=load)
    def own(image, state, extra=np.arange(4000)):
        inner = sum(weight * TABLE["gain"][0] for weight in WEIGHTS)
        return inner + state + helper() + SETTINGS.raised() + offset[0] + function() + rest()
    def rest():
        return KERNEL.sum() + len(NAMES) + PATTERN.groups
    return own

own = make([18], lambda: 19)
"""
EDITS = [
    *((str(number), str(number + 20)) for number in range(12, 20)),
    *(("0.7", "0.8"), ("[3]", "[4]"), ("green", "blue"), ("a+", "(a+)"), ("(5000.0)", "(5001.0)"), ("4000", "4001")),
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(text):
        (tmp_path / "edited.py").write_text(text)
        sys.modules.pop("edited", None)
        importlib.invalidate_caches()
        return importlib.import_module("edited")

    yield load
    sys.modules.pop("edited", None)


def key(module):
    return UserMetric.all_of(module.own, {})[0].key


def test_each_edit_is_a_new_version_and_nothing_else_is(load):
    keys = [key(load(MODULE.replace(*edit))) for edit in EDITS]
    assert len({key(load(MODULE)), *keys}) == len(EDITS) + 1
    assert key(load("\n\n" + MODULE.replace("UNUSED = 100", "UNUSED = 200"))) == key(load(MODULE))


def test_what_runs_counts_and_not_what_the_file_says_now(load, tmp_path):
    module = load(MODULE)
    (tmp_path / "edited.py").write_text(edited := MODULE.replace("return 17", "return 170"))
    stale, module = key(module), load(edited)
    assert key(module) != stale
    before, module.WEIGHTS = key(module), (0.2, 0.9)
    assert key(module) != before


def test_a_cluster_that_stays_up_runs_the_edited_helper_and_the_run_says_so(load, tmp_path, client, logged):
    save(tmp_path / "images/a.png", crop(0, 32, 32))
    text = MODULE.replace("@functools.cache\n", "")

    def score(module):
        metrics = [module.own, "free_energy"]
        return iqa_dask.score(tmp_path / "images", metrics=metrics, out=tmp_path / "out", client=client).own.item()

    assert score(load(text)) + 1 == score(load(text.replace("return 14", "return 15")))
    assert "free_energy: 1 reused; own: 1 scored." in logged.text
