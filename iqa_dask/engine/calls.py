"""On a worker: one batch of `Runner.map`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from typing import Any, NamedTuple

from iqa_dask.corpus.corpus import File, Reader
from iqa_dask.engine.fetcher import Fetcher
from iqa_dask.engine.worker import begin_item, blame_item, time_limit
from iqa_dask.errors import RowError


class Call(NamedTuple):
    """One item of work. Its function gets the `arguments`, and then the `Content` of each of the `files`."""

    key: Any  # by which the driver knows its outcome
    arguments: tuple[Any, ...] = ()
    files: Sequence[File] = ()
    images: int = 1  # how many it counts as, in progress and in its time limit


def run_calls(function: Callable[..., Any], calls: Sequence[Call], reader: Reader | None, is_timed: bool) -> list[Any]:
    """Return each call's result, or the `RowError` that prevented it."""
    outcomes = []
    with ExitStack() as stack:
        files = (file for call in calls for file in call.files)
        fetcher = stack.enter_context(Fetcher(reader, files)) if reader else None
        for place, call in enumerate(calls):
            begin_item(place)
            try:
                with blame_item():
                    # Waiting for the storage does not count against the time limit.
                    contents = [fetcher.get(file) for file in call.files] if fetcher else []
                    with time_limit(call.images) if is_timed else nullcontext():
                        outcomes.append(function(*call.arguments, *contents))
            except RowError as error:
                outcomes.append(error.with_traceback(None))  # or its frames would hold the pixels
            if fetcher:
                for file in call.files:
                    fetcher.done(file)
    return outcomes
