"""The process from which this machine's workers are forked, as the driver sees it.

It loads what workers need while the driver is busy with its own imports and the listing, so this module must load
nothing heavy. It replaces every worker that dies, which Dask's nanny does not do for one that dies soon after its
start. It ends with the driver, however that ends, and so do its workers.
"""

import multiprocessing
import pkgutil
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import Any

from iqa_dask.errors import UnfinishedError

_ITS_CODE = "iqa_dask.engine.forking:serve"
_STOPPING_SECONDS = 5

_spares: ContextVar[list["Supervisor"]] = ContextVar("spares")


class Supervisor:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), name="iqa-dask supervisor")
        self._has_had_orders = False
        with _without_rerunning_main(), _blocking_sigint():
            self._process.start()
        theirs.close()

    @property
    def is_alive(self) -> bool:
        return self._process.is_alive()

    def order(self, function: str, *arguments: Any) -> None:
        """Have it call a function of `forking`, once it has loaded."""
        self._has_had_orders = True
        with suppress(OSError):  # it has died, which `check` reports
            self._connection.send((function, arguments))

    def answer(self, seconds: float) -> Any:
        """Return the next thing that it or a child has sent, or None if nothing comes in that time."""
        return self._connection.recv() if self._connection.poll(seconds) else None

    def check(self) -> None:
        """Raise if it has ended, since no worker would then come."""
        if not self.is_alive:
            raise UnfinishedError(
                "The workers could not be started or kept running; check the memory, and run again with --debug."
            )

    def stop(self) -> None:
        """End it and its children. They hold nothing worth waiting for, since every write is whole or absent."""
        if self._has_had_orders and self.is_alive:
            self.order("stop")
            self._process.join(_STOPPING_SECONDS)
        self._process.kill()
        self._process.join()
        self._connection.close()


@contextmanager
def starting_early() -> Iterator[None]:
    """Start a supervisor now, for a job that is begun within the block."""
    token = _spares.set(spares := [Supervisor()])
    try:
        yield
    finally:
        _spares.reset(token)
        for unused in spares:
            unused.stop()


def take_supervisor() -> Supervisor:
    """Return the one that was started early, or a new one. The caller stops it."""
    spares = _spares.get([])
    return spares.pop() if spares else Supervisor()


def _serve(connection: Connection) -> None:
    serve: Callable[[Connection], None] = pkgutil.resolve_name(_ITS_CODE)  # by name, since it imports the engine
    serve(connection)


@contextmanager
def _without_rerunning_main() -> Iterator[None]:
    """Keep it from importing the caller's script, which then needs no `if __name__ == "__main__"`."""
    main = sys.modules["__main__"]
    original, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = original


@contextmanager
def _blocking_sigint() -> Iterator[None]:
    """Start it with SIGINT blocked, since Ctrl-C reaches the whole process group and is the driver's to answer."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its own start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
