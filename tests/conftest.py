import logging
import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.models.backbone.weights import NoWeightsError, find
from tests.support import s3
from tests.support.commands import Cli
from tests.support.pictures import write_pairs
from tests.support.proxy import Proxy
from tests.support.without_operators import sitecustomize as without_operators

s3.confine_to_loopback()
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("IQA_DASK_ALL_TESTS"):
        pytest.skip("slow; set IQA_DASK_ALL_TESTS=1 to run it")


@pytest.fixture(scope="session")
def data():
    if not (folder := os.environ.get("IQA_DASK_DATA")):
        pytest.skip("IQA_DASK_DATA does not name the folder of rated images")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def weights():
    """The file of the backbone's weights, which is downloaded once."""
    try:
        BACKBONE.use_weights(file := find())
    except NoWeightsError as error:
        (pytest.fail if os.environ.get("IQA_DASK_ALL_TESTS") else pytest.skip)(f"the weights cannot be had: {error}")
    return file


@pytest.fixture(scope="session")
def client():
    """Two worker processes, which the tests that break nothing share."""
    import dask.config
    from distributed import Client, LocalCluster

    from iqa_dask.engine.local import LESS_MONITORING

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        dask.config.set(LESS_MONITORING),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cli(request, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys, lambda: request.getfixturevalue("client").scheduler.address)


@pytest.fixture
def logged(caplog, monkeypatch):
    """Our own messages, even after a command line has set logging up in its own way."""
    monkeypatch.setattr(logging.getLogger("iqa_dask"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("iqa_dask"), "propagate", False)
    caplog.set_level(logging.INFO, "iqa_dask")
    return caplog


@pytest.fixture
def pairs(tmp_path):
    """A folder with `masters` and `copies`: three references, and two copies of each."""
    return write_pairs(tmp_path)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with s3.Server(tmp_path_factory.mktemp("s3")) as running:
        yield running


@pytest.fixture
def bucket(server):
    return server.folder()


@pytest.fixture
def proxy(server):
    with Proxy(server.port) as running:
        yield running


@pytest.fixture
def torch(monkeypatch):
    """PyTorch, with piq and pyiqa, here and in the workers that a test starts."""
    if not find_spec("pyiqa"):
        pytest.fail("piq and pyiqa are not installed; run: make piq")
    monkeypatch.setenv("PYTHONPATH", str(without_operators.FOLDER), prepend=os.pathsep)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    without_operators.apply()
    return import_module("torch")
