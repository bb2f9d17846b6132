"""Dask pauses a worker that is near its memory limit. If it is near it even when idle, it never resumes."""

import logging
import time

from distributed import Client

from iqa_dask.errors import UnfinishedError
from iqa_dask.text import counted, in_bytes

_QUIET_SECONDS = 5.0
_MAX_PATIENCE_SECONDS = 60.0
log = logging.getLogger(__name__)


class PauseWatch:
    def __init__(self, client: Client, wait: float) -> None:
        self._client, self._patience = client, min(wait, _MAX_PATIENCE_SECONDS)
        self._has_warned = False
        self.note_progress()

    def note_progress(self) -> None:
        self._last_work = time.monotonic()

    def check(self) -> None:
        """Warn, and in the end raise, if workers are paused and nothing has finished for a while."""
        quiet = time.monotonic() - self._last_work
        if quiet < _QUIET_SECONDS:
            return
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        paused = [worker for worker in workers if worker.get("status") == "paused"]
        if not paused or any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers):
            self.note_progress()
            return
        limit = in_bytes(paused[0]["memory_limit"])
        cause = f"Dask has paused {counted(len(paused), 'worker')} near a memory limit of {limit}"
        if quiet > _QUIET_SECONDS + self._patience:
            raise UnfinishedError(f"{cause}; give each 2 GB or more, and run the same command again.")
        if not self._has_warned:
            self._has_warned = True
            log.warning(f"{cause}. Waiting up to {self._patience:.0f} s for work to go on.")
