"""How the driver follows work through the cluster. This module does not load Dask."""

from collections.abc import Generator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from iqa_dask.errors import UnfinishedError

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")
Flow: TypeAlias = Generator["Future[Any]", Any, T]
"""A generator that yields a future and is resumed with its result, or has its error thrown into it."""


class WorkerDiedError(UnfinishedError):
    """The worker that had a task has ended: it crashed, ran out of memory, or passed the time limit.

    `was_running` is true only if the task is known to have begun. `overran` has the place in its batch of the item that
    passed the time limit, if the worker could say so.
    """

    def __init__(self, was_running: bool = False, overran: int | None = None) -> None:
        super().__init__("A worker died; run the same command again to resume.")
        self.was_running = was_running
        self.overran = overran


class RunElsewhereError(UnfinishedError):
    """The task's worker is unfit or frozen, and has been left out. The task itself is not to blame."""


class WorkerError(UnfinishedError):
    """Something that may be wrong with one worker alone."""

    def __init__(self, address: str, message: str) -> None:
        super().__init__(address, message)
        self.address = address

    def __str__(self) -> str:
        return str(self.args[1])


class UnfitError(WorkerError):
    """The worker has another version, or cannot see the storage."""


class StalledError(WorkerError):
    """A read did not end."""
