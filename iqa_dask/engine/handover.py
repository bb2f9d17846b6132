"""Sending the backbone's graph to the workers, so that they need neither the hub nor its cache."""

from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import Any

from distributed import Client, WorkerPlugin

from iqa_dask.engine.deadlines import ask_scheduler, in_background
from iqa_dask.engine.roster import Roster
from iqa_dask.errors import UnfinishedError
from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.version import __version__

_POLL_SECONDS = 1.0


class _Handover(WorkerPlugin):
    """The scheduler keeps it, for workers that join or restart, and for the next job."""

    name = f"iqa-dask-backbone-{__version__}"

    def __init__(self, graph: bytes) -> None:
        self._graph = graph

    def setup(self, worker: Any) -> None:
        BACKBONE.use_graph(self._graph)


def hand_over_backbone(client: Client, roster: Roster, poll: Callable[[], None]) -> None:
    """Return once every usable worker has the graph. Dask itself would wait for the frozen ones too."""

    def have_it() -> bool:
        asked = list(roster.usable)
        asking = in_background(partial(client.run, _worker_has_it, workers=asked, on_error="ignore"))
        while not wait([asking], _POLL_SECONDS).done:
            poll()
            if not roster.usable.keys() >= set(asked):
                return False
        return bool(roster.usable) and not asking.exception() and all(asking.result().values())

    if ask_scheduler(roster.scheduler_patience, client.run_on_scheduler, _scheduler_has_it) and have_it():
        return
    sending = in_background(client.register_plugin, _Handover(BACKBONE.graph()))
    while not wait([sending], _POLL_SECONDS).done:
        poll()
        if not roster.is_everyone_usable and have_it():
            return
    # An unfit worker refuses it, which matters to no other.
    if (error := sending.exception()) and not have_it():
        poll()
        raise UnfinishedError(f"The network could not be sent to the workers ({error!r}); run the same command again.")


def _scheduler_has_it(dask_scheduler: Any) -> bool:
    return _Handover.name in dask_scheduler.worker_plugins


def _worker_has_it(dask_worker: Any) -> bool:
    return _Handover.name in dask_worker.plugins
