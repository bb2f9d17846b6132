"""Sending the backbone's graph to the workers, so that they need neither the hub nor its cache."""

from typing import Any

from distributed import Client, WorkerPlugin

from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.version import __version__


class _Handover(WorkerPlugin):
    """The scheduler keeps it, for workers that join or restart, and for the next job."""

    name = f"iqa-dask-backbone-{__version__}"

    def __init__(self, graph: bytes) -> None:
        self._graph = graph

    def setup(self, worker: Any) -> None:
        BACKBONE.use_graph(self._graph)


def hand_over_backbone(client: Client) -> None:
    if not client.run_on_scheduler(_scheduler_has_it) or not all(client.run(_worker_has_it).values()):
        client.register_plugin(_Handover(BACKBONE.graph()))


def _scheduler_has_it(dask_scheduler: Any) -> bool:
    return _Handover.name in dask_scheduler.worker_plugins


def _worker_has_it(dask_worker: Any) -> bool:
    return _Handover.name in dask_worker.plugins
