"""One invocation: signals, errors as sentences, and the exit code."""

import gc
import glob
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any, NoReturn

from iqa_dask.cli import console
from iqa_dask.engine.supervisor import starting_early
from iqa_dask.errors import IqaError, Stopped, is_out_of_memory

_STARTING_SECONDS = 2.0
_RUN_ON_WORKERS = ("score", "audit", "pack", "train", "filter")
_NO_LOCAL_WORKERS = {"--scheduler", "--slurm", "--dry-run", "--help", "-h"}
log = logging.getLogger(__name__)


def main() -> NoReturn:
    """Run the command line of this process, and exit with its code."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    _postpone_collection()
    try:
        with _preparing_for(sys.argv[1:]):
            code = invoke(sys.argv[1:])
        gc.freeze()  # or Python would walk every object on its way out
        sys.exit(code)
    except Stopped:
        log.error("Stopped. Finished work is kept; run the same command again to resume.")
        os._exit(1)  # without waiting for reads that are still retrying


def invoke(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit code. An error is logged as one sentence."""
    from iqa_dask.cli.commands import parser

    console.start()
    try:
        code = parser().main(list(arguments) or ["--help"], "iqa-dask", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        sentence, code = _explained(error)
        log.error(sentence, exc_info=error if log.isEnabledFor(logging.DEBUG) else None)
    return int(code or 0)


@contextmanager
def _preparing_for(arguments: Sequence[str]) -> Iterator[None]:
    """Do what shortens the start of a command. It is only a guess, made before the parser has loaded."""
    with ExitStack() as stack:
        if _is_first_local_run(arguments):
            stack.enter_context(starting_early())
        if arguments and arguments[0] in ("score", "audit", "status"):
            from iqa_dask.tables import spare_pandas

            spare_pandas()
        yield


def _is_first_local_run(arguments: Sequence[str]) -> bool:
    """Tell whether local workers will surely be needed. A later run may find nothing to do."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    if not words or words[0] not in _RUN_ON_WORKERS or _NO_LOCAL_WORKERS & set(words):
        return False
    out = dict(pairwise(words)).get("--out")
    return out is not None and "://" not in out and not any(glob.iglob("*", root_dir=out))  # noqa: PTH207


def _postpone_collection() -> None:
    """Turn garbage collection off for the first seconds.

    Imports make many objects and no garbage, and looking for it among them is a tenth of a short run.
    """
    gc.disable()
    timer = threading.Timer(_STARTING_SECONDS, gc.enable)
    timer.daemon = True
    timer.start()


def _explained(error: Any) -> tuple[str, int]:
    """Return an error's sentence and its exit code."""
    if isinstance(error, IqaError):
        return str(error), error.exit_code
    if is_out_of_memory(error):
        return "The driver ran out of memory; give it more, and run the same command again to resume.", 1
    if hasattr(error, "format_message"):  # the parser's own, whose class Typer keeps private
        command = getattr(getattr(error, "ctx", None), "command_path", "iqa-dask")
        message = error.format_message()
        return f"{message}{'.' if message[-1:].isalnum() else ''} See '{command} --help'.", 2
    return f"Unexpected {type(error).__name__}: {error}; run again with --debug, and please report it.", 1


def _stop(number: int, frame: object) -> None:
    for again in (signal.SIGINT, signal.SIGTERM):
        signal.signal(again, signal.SIG_IGN)  # tidying up is brief, and is what leaves no process behind
    raise Stopped
