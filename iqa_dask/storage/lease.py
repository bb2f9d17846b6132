"""One writer at a time.

A lease is the highest-numbered file in `lease/`, and is won by creating the next. Its holder keeps
rewriting it. Others watch for that change, so no two clocks are ever compared.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from iqa_dask.errors import IqaError, UnfinishedError
from iqa_dask.storage.location import Location

HEARTBEAT, LIFETIME = 2.0, 20.0
log = logging.getLogger(__name__)


class Lease:
    def __init__(self, folder: Location) -> None:
        self._folder, self._leases = folder, folder / "lease"
        self._holder = {"host": socket.gethostname(), "pid": os.getpid(), "processes": _process_table()}
        self._released, self._lost = threading.Event(), False
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        self._number = self._newest() + 1
        self._wait_out(self._file(self._number - 1))
        if not self._file(self._number).create(self._content()) or self._newest() != self._number:
            raise self._refusal("another run")
        self._heart.start()
        self._leases.delete_all(name for name in self._leases.names() if name < self._file(self._number).name)
        return self

    def __exit__(self, *error: object) -> None:
        """Release the lease if that is quick. One that is not released runs out."""
        self._released.set()
        self._heart.join(3)

    def check(self) -> None:
        if self._lost:
            raise UnfinishedError(f"Another run took over {self._folder} while this one stalled; let it finish.")

    def confirm(self) -> None:
        """Ask the storage, before a step that two writers must never take together."""
        self._lost = self._newest() != self._number
        self.check()

    def _wait_out(self, file: Location) -> None:
        if (first := file.read_if_present()) is None:
            return
        holder = _parsed(first)
        if holder.get("released") or _has_ended(holder):
            return
        log.info(f"Waiting up to {LIFETIME:.0f} s to see whether the last run on {self._folder} is alive.")
        deadline = time.monotonic() + LIFETIME
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 4)
            if (now := file.read_if_present()) != first:
                if now and _parsed(now).get("released"):
                    return
                raise self._refusal(f"another run (process {holder.get('pid')} on {holder.get('host')})")

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(IqaError):  # the job meets the same outage and reports it
                self._file(self._number).write(self._content())
                self._lost = self._newest() != self._number
        with suppress(IqaError):
            self._file(self._number).write(self._content(released=True))

    def _content(self, released: bool = False) -> bytes:
        return json.dumps(self._holder | {"beat": uuid.uuid4().hex, "released": released}).encode()

    def _file(self, number: int) -> Location:
        return self._leases / f"{number:09}"

    def _newest(self) -> int:
        return max((int(name) for name in self._leases.names() if name.isdigit()), default=0)

    def _refusal(self, who: str) -> UnfinishedError:
        return UnfinishedError(f"{self._folder} is in use by {who}; wait for it to end, or choose another --out.")


def _parsed(data: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(data))
    except (ValueError, TypeError, RecursionError):
        return {}


def _process_table() -> str:
    """Name the set of processes that this one can see, where the system tells."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text() + str(Path("/proc/self/ns/pid").readlink())
    except OSError:
        return ""


def _has_ended(holder: dict[str, Any]) -> bool:
    if not holder.get("processes") or holder["processes"] != _process_table():
        return False
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return not psutil.pid_exists(holder["pid"])
