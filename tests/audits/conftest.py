import csv
from pathlib import Path

import pytest

from iqa_dask.metrics import registry
from tests.audits.archives import findings


@pytest.fixture
def quickly(monkeypatch):
    """For tests of what an audit remembers, where the score does not matter."""
    monkeypatch.setattr(registry, "FOR_AUDITS", "free_energy")


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    return tmp_path / "archive"


@pytest.fixture
def night(archive, cli, quickly):
    """Runs an audit that rereads all, and returns its findings, but for those of quality and waste."""

    def night(*flags, code=0):
        night.result = cli("audit", archive, "--out", "audits", "--json", "--verify", "1", *flags, code=code)
        night.counts = night.result.json["counts"]
        night.found = findings(Path("audits"))
        others = ("poor", "partial", "duplicate", "near_duplicate", "newly_corrupted")
        return {kind: sorted(rows) for kind, rows in night.found.items() if kind not in others}

    return night


@pytest.fixture
def audit(archive, cli):
    """Returns the summary, and each member's row of duplicates.csv."""

    def audit(*flags):
        summary = cli("audit", archive, "--out", "audits", "--json", *flags).json
        with Path("audits/latest/duplicates.csv").open() as file:
            return summary, {row["image"]: row for row in csv.DictReader(file)}

    return audit
