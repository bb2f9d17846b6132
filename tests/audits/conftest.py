import pytest

from iqa_dask.metrics import registry


@pytest.fixture
def quickly(monkeypatch):
    """For tests of what an audit remembers, where the score does not matter."""
    monkeypatch.setattr(registry, "FOR_AUDITS", "free_energy")
