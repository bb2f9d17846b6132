"""Reading a batch's files ahead of their use, each once."""

import hashlib
import threading
import time
from collections import Counter, deque
from collections.abc import Hashable, Iterable
from functools import cache
from queue import Empty, SimpleQueue
from typing import NamedTuple, Self

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import File, Reader
from iqa_dask.engine.worker import read_patience, stalled
from iqa_dask.errors import ONCE, RowError
from iqa_dask.results.records import ARCHIVED, OF_THIS_FILE
from iqa_dask.storage.base import ArchivedError, BadFileError, DeniedError, MissingError, OutageError
from iqa_dask.storage.retry import without_retries

_THREADS = 8
_READ_AHEAD_BYTES = 1 << 26
_GIVE_UP_AFTER = 10.0  # seconds of nothing but failures, once retries have run out on as many files as threads


class Content(NamedTuple):
    data: bytes | Array
    sha256: bytes


class _Read:
    """One file's outcome. Far lighter than a `Future`, which would cost more than a small image's decoding."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.outcome: SimpleQueue[Content | Exception] = SimpleQueue()

    def result(self) -> Content:
        try:
            outcome = self.outcome.get(timeout=read_patience())
        except Empty:
            raise stalled(self.file.path.lstrip("\0")) from None
        self.outcome.put(outcome)  # for the next use
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


class Fetcher:
    """`files` has an entry for each use. A file is kept until `done` has been called that often."""

    def __init__(self, reader: Reader, files: Iterable[File]) -> None:
        self._coming = deque(files)
        self._identity, self._read = cache(reader.identity), reader.session(list(self._coming))
        self._uses = Counter(map(self._identity, self._coming))
        self._held: dict[Hashable, _Read] = {}
        self._asked: SimpleQueue[_Read | None] = SimpleQueue()
        self._threads, self._is_closed = min(_THREADS, len(self._uses) or 1), False
        self._bytes = self._failures = 0
        self._first_failure, self._last_error = 0.0, ""
        self.successes = self.outages = 0

    def __enter__(self) -> Self:
        self._read_ahead()
        for _ in range(self._threads):
            threading.Thread(target=self._serve, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._is_closed = True
        for _ in range(self._threads):
            self._asked.put(None)

    def get(self, file: File) -> Content:
        """Wait for a file, and return it or raise the `RowError` that reading it gave."""
        identity = self._identity(file)
        if identity not in self._held:
            self._start(identity, file)
        return self._held[identity].result()

    def done(self, file: File) -> None:
        """Count one use of a file, and make room for the next ones if that was its last."""
        identity = self._identity(file)
        self._uses[identity] -= 1
        if self._uses[identity] <= 0 and self._held.pop(identity, None) is not None:
            self._bytes -= file.size
        self._read_ahead()

    def _read_ahead(self) -> None:
        while self._coming and (self._bytes < _READ_AHEAD_BYTES or len(self._held) < 2):
            file = self._coming.popleft()
            identity = self._identity(file)
            if identity not in self._held and self._uses[identity] > 0:
                self._start(identity, file)

    def _start(self, identity: Hashable, file: File) -> None:
        self._held[identity] = _Read(file)
        self._asked.put(self._held[identity])
        self._bytes += file.size

    def _serve(self) -> None:
        while (read := self._asked.get()) and not self._is_closed:
            try:
                read.outcome.put(self._fetch(read.file))
            except Exception as error:
                read.outcome.put(error)
            del read  # or this thread would hold the bytes while it waits

    def _fetch(self, file: File) -> Content:
        # Once every thread has run out of retries, the others are not given their full share.
        is_outage = self._failures >= _THREADS
        if is_outage and time.monotonic() > self._first_failure + _GIVE_UP_AFTER:
            raise RowError("unavailable", self._last_error, ONCE)
        try:
            with without_retries(is_outage):
                data = self._read(file)
        except OutageError as error:
            self._first_failure = self._first_failure if self._failures else time.monotonic()
            self._failures, self.outages, self._last_error = self._failures + 1, self.outages + 1, str(error)
            raise storage_row_error(error) from None
        except (MissingError, DeniedError) as error:
            raise storage_row_error(error) from None
        self._failures, self.successes = 0, self.successes + 1
        stored = data if isinstance(data, bytes) else np.ascontiguousarray(data).data
        return Content(data, hashlib.sha256(stored).digest())


def storage_row_error(error: MissingError | DeniedError | OutageError) -> RowError:
    """Turn the storage's failure into a row's, which the next run tries again."""
    if isinstance(error, MissingError):
        return RowError("missing", str(error), ONCE)
    if isinstance(error, ArchivedError):
        return RowError("unavailable", str(error), f"{ONCE} {ARCHIVED}")
    is_of_this_file = isinstance(error, DeniedError | BadFileError)
    return RowError("unavailable", str(error), f"{ONCE} {OF_THIS_FILE}" if is_of_this_file else ONCE)


def fetch_one(reader: Reader, file: File) -> Content:
    with Fetcher(reader, [file]) as fetcher:
        return fetcher.get(file)
