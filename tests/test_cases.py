"""The reported cases that once failed, each through the installed command."""

import pytest

from tests.support import failing_cases
from tests.support.cases import image
from tests.support.pictures import save

NAMES = [case.__name__ for case in failing_cases.CASES]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_case(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert getattr(failing_cases, name)(save(tmp_path / "photo.png", image("coffee")))
