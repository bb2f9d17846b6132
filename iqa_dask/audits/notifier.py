"""Telling an archive's owner that a limit was passed or that an audit failed, through Apprise.

A URL holds its service's password or token, so no message names one, and the logs of the libraries are off meanwhile.
Nothing that goes wrong here is more than a warning.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from iqa_dask.database.connection import Table
from iqa_dask.job.outcome import ExitStatus
from iqa_dask.storage.location import Location
from iqa_dask.text import printable, without_secrets

VARIABLE = "IQA_DASK_NOTIFY"
_PATIENCE = 60.0  # seconds
_PATHS_NAMED = 5
_LONGEST_LINE = 300
_LIBRARIES = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")
log = logging.getLogger(__name__)


class Notice(NamedTuple):
    what: str  # as it would follow "The audit of X"
    lines: Sequence[str]

    @classmethod
    def of_run(cls, status: ExitStatus, findings: Table, report: Location) -> "Notice | None":
        """Describe a run that has ended, or return None if it was a quiet one."""
        if not status.problem and not status.breaches:
            return None
        # Each finding gets its turn, so that a flood of one does not hide the others.
        first = findings.database.fetch_rows(
            f"""SELECT finding, image, row_number() OVER (PARTITION BY finding ORDER BY rowid) AS turn, rowid
            FROM {findings} WHERE list_contains($names, finding) ORDER BY turn, rowid LIMIT {_PATHS_NAMED}""",
            names=status.breached_names,
        )
        lines = [*filter(None, [status.problem]), *(f"Past the limit {breach}." for breach in status.breaches)]
        lines += [f"{one['finding']}: {one['image']}" for one in sorted(first, key=lambda one: one["rowid"])]
        return cls("failed" if status.problem else "passed a limit", [*lines, f"Report: {report}"])

    @classmethod
    def of_error(cls, error: BaseException, out: str) -> "Notice":
        cause = str(error) or type(error).__name__
        if not isinstance(error, Exception):
            cause = "It was stopped. The same command resumes."
        return cls("failed", [cause, f"Its reports are in {out}"])


class Notifier:
    def __init__(self, urls: Sequence[str], archive: str) -> None:
        self._urls = [url for url in urls if url.strip()] or os.environ.get(VARIABLE, "").split()
        self._archive = archive
        self._services: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._urls)

    def prepare(self) -> None:
        """Check the URLs now, so that a wrong one shows on a quiet night."""
        if not self._urls:
            return
        try:
            import apprise
        except ImportError:
            log.warning("No notice can be sent without Apprise; install iqa-dask[notify].")
            return

        def add(url: str) -> bool:
            service = apprise.Apprise()
            is_whole = service.add(url)
            self._services += [service] if len(service) else []
            return bool(is_whole)

        for number, url in enumerate(self._urls, 1):
            if not _succeeds(add, url):
                log.warning(f"Apprise does not understand URL {number} of --notify, so no notice can be sent there.")

    def send(self, notice: Notice) -> None:
        title = _tidy(f"iqa-dask: the audit of {self._archive} {notice.what}")
        body = "\n".join(map(_tidy, notice.lines))
        message = {"title": title, "body": body, "notify_type": "failure", "body_format": "text"}
        for service in self._services:
            if not _succeeds(lambda service: service.notify(**message), service):
                log.warning("A notice could not be sent; check the URL of --notify, and its service.")


def _tidy(line: str) -> str:
    line = printable(without_secrets(line))
    half = _LONGEST_LINE // 2
    return line if len(line) <= _LONGEST_LINE else f"{line[:half]}...{line[-half:]}"


def _succeeds(action: Callable[[Any], object], argument: Any) -> bool:
    """Call Apprise, and tell whether that worked in time. What it raises is dropped, since it may quote the URL."""
    outcome = []

    def attempt() -> None:
        with _libraries_silenced(), suppress(Exception):
            outcome.append(action(argument))

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    return any(outcome)


@contextmanager
def _libraries_silenced() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LIBRARIES)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
