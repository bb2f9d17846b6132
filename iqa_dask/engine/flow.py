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
    """The worker that ran a task has ended: it crashed, ran out of memory, or passed the time limit."""
