"""Waiting for Dask with a deadline. Its own calls wait for ever on a process that is frozen."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from iqa_dask.errors import IqaError, UnfinishedError

T = TypeVar("T")


def in_background(call: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start a call in a thread that nothing has to wait for, not even the end of the process."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call(*arguments))
        except BaseException as error:  # asyncio's cancellation is no Exception
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def ask_scheduler(seconds: float, call: Callable[..., T], *arguments: Any) -> T:
    """Make a call that only the scheduler has to answer. However that fails, the scheduler is lost."""
    asking = in_background(call, *arguments)
    try:
        error = asking.exception(seconds)
    except TimeoutError as timeout:
        raise scheduler_lost() from timeout
    if error is not None and not isinstance(error, IqaError):
        raise scheduler_lost() from error
    return asking.result()


def scheduler_lost() -> UnfinishedError:
    return UnfinishedError("The scheduler was lost or cancelled the work; run the same command again to resume.")
