"""What a command did to each file."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from iqa_dask.errors import IqaError
from iqa_dask.storage.base import BadFileError, OutageError
from iqa_dask.storage.moving import RefusedError

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    """`tell` hears of each file as soon as it is done, so that a run which is killed has said what it did."""

    is_dry_run: bool
    tell: Callable[[dict[str, Any]], None] = lambda file: None
    done: list[dict[str, Any]] = field(default_factory=list)
    left: list[dict[str, str]] = field(default_factory=list)
    already_done: int = 0
    failed: int = 0  # of those that are left, for a cause that the user has to cure

    def add(self, name: str, source: object, target: object, size: int) -> None:
        self.done.append({"image": name, "from": str(source), "to": str(target), "bytes": size})
        self.tell(self.done[-1])

    def leave(self, name: str, why: str, has_failed: bool = False) -> None:
        self.left.append({"image": name, "why": why})
        self.failed += has_failed
        log.warning(f"{name} is left as it is, since {why}.")

    @contextmanager
    def trying(self, name: str, must_succeed: bool = True) -> Iterator[None]:
        """Let a failure on one file cost only that file. An outage ends the command."""
        try:
            yield
        except RefusedError as error:
            self.leave(name, str(error), must_succeed)
        except IqaError as error:
            if isinstance(error, OutageError) and not isinstance(error, BadFileError):
                raise
            self.leave(name, str(error).rstrip("."), has_failed=True)

    def as_dict(self) -> dict[str, Any]:
        counts = {"already_done": self.already_done, "failed": self.failed}
        return {"dry_run": self.is_dry_run, "done": self.done, "left": self.left, **counts}
