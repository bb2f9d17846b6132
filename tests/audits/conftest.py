import csv
from pathlib import Path

import pytest

from iqa_dask.metrics import registry


@pytest.fixture
def quickly(monkeypatch):
    """For tests of what an audit remembers, where the score does not matter."""
    monkeypatch.setattr(registry, "FOR_AUDITS", "free_energy")


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    return tmp_path / "archive"


@pytest.fixture
def audit(archive, cli):
    """Returns the summary, and each member's row of duplicates.csv."""

    def audit(*flags):
        summary = cli("audit", archive, "--out", "audits", "--json", *flags).json
        with Path("audits/latest/duplicates.csv").open() as file:
            return summary, {row["image"]: row for row in csv.DictReader(file)}

    return audit
