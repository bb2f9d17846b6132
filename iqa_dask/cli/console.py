"""Messages and progress on standard error, as text or as JSON lines."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from iqa_dask.text import printable, without_secrets

_LINE_EVERY = 10.0
_ours = logging.getLogger("iqa_dask")
_LIBRARIES = [
    logging.getLogger(name)
    for name in ("py.warnings", "distributed", "dask_jobqueue", "tornado", "asyncio", "tifffile", "uvicorn")
]

log = logging.getLogger(__name__)


class _Lines(logging.Handler):
    """Looks standard error up each time, since a progress bar replaces it."""

    as_json = False

    def emit(self, record: logging.LogRecord) -> None:
        message = without_secrets(record.getMessage())
        trace = without_secrets(logging.Formatter().formatException(record.exc_info)) if record.exc_info else ""
        if self.as_json:
            moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            fields = {"time": moment, "level": record.levelname.lower(), "message": message}
            line = json.dumps(fields | getattr(record, "fields", {}) | ({"traceback": trace} if trace else {}))
        else:
            label = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
            line = (f"{trace}\n" if trace else "") + label + printable(message)
        print(line, file=sys.stderr, flush=True)


_lines = _Lines()


def start() -> None:
    """Send our messages to standard error. Libraries are silent, unless --debug is given."""
    _lines.as_json = False
    _ours.handlers, _ours.propagate = [_lines], False
    _ours.setLevel(logging.INFO)
    logging.captureWarnings(True)
    for library in _LIBRARIES:
        library.handlers, library.propagate = [logging.NullHandler()], False


def adjust(log_format: str | None, debug: bool) -> None:
    """Apply --log-format and --debug, which may come before the command or after it."""
    _lines.as_json = log_format == "json" if log_format else _lines.as_json
    if debug:
        _ours.setLevel(logging.DEBUG)
        for library in _LIBRARIES:
            library.handlers = [_lines]


def logs_json() -> bool:
    return _lines.as_json


@contextmanager
def progress() -> Iterator[Callable[[int, int], None]]:
    """Yield a callback that shows progress: as a bar on a terminal, and as a line now and then in a log."""
    with _bar() if sys.stderr.isatty() and not logs_json() else _plain_lines() as show:
        yield show


@contextmanager
def _plain_lines() -> Iterator[Callable[[int, int], None]]:
    started = shown = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal started, shown
        now = time.monotonic()
        if not done:
            started = shown = now
        elif done == total or now > shown + _LINE_EVERY:
            shown, rate = now, done / max(now - started, 1e-3)
            left = round((total - done) / rate)
            fields = {"done": done, "total": total, "rate": round(rate, 2), "seconds_left": left}
            log.info(
                f"{done:,} of {total:,} done, {rate:,.1f} a second, {timedelta(seconds=left)} left.",
                extra={"fields": fields},
            )

    yield show


@contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), "{task.description}", bars.TimeRemainingColumn(), "left"
    bar = bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("", start=False)

    def show(done: int, total: int) -> None:
        if not done:
            bar.reset(task, total=total)
            bar.start()
        bar.update(
            task,
            completed=done,
            total=total,
            description=f"{done / max(bar.tasks[0].elapsed or 0, 1e-3):,.1f} a second,",
        )

    try:
        yield show
    finally:
        bar.stop()
