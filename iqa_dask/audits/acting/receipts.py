"""How the next audit learns that files have left the archive on purpose."""

import json
import logging
import time
import uuid
from collections.abc import Iterable

import pyarrow as pa

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.decisions.effects import decided_groups
from iqa_dask.audits.decisions.store import REJECT, DecisionStore
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError, check_format
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT

FORMAT_VERSION = 1

log = logging.getLogger(__name__)


class Receipts:
    """Objects under `receipts/`, in the order of their names. Each has files that were set aside, or put back."""

    def __init__(self, audits: Location) -> None:
        self._folder = audits / "receipts"
        self._names = [name for name in self._folder.names() if name.endswith(".json")]

    def add(self, names: Iterable[str], is_aside: bool) -> None:
        name = f"{len(self._names):06}-{time.time_ns()}-{uuid.uuid4().hex[:8]}.json"
        stored = {"format_version": FORMAT_VERSION, "is_aside": is_aside, "files": list(names)}
        (self._folder / name).write(json.dumps(stored).encode())
        self._names.append(name)

    def set_aside(self) -> set[str]:
        names: set[str] = set()
        for name, data in zip(self._names, self._folder.read_all(self._names), strict=True):
            try:
                stored = json.loads(data)
                check_format(str(self._folder / name), stored["format_version"], FORMAT_VERSION)
                (names.update if stored["is_aside"] else names.difference_update)(stored["files"])
            except UsageError:
                raise
            except (ValueError, TypeError, KeyError):
                log.warning(f"{self._folder / name} is damaged, so the files that it names may be called lost.")
        return names

    def discard(self) -> None:
        """Delete the receipts, once a baseline has what they told."""
        if self._names:
            self._folder.delete_all(self._names)


def dismiss_files(baseline: Baseline, decisions: DecisionStore, receipts: Receipts, duplicates: Table | None) -> None:
    """Tell the last run's baseline which files may have gone without loss, by what the owner has done since."""
    database = baseline.table.database
    standing = decisions.standing(baseline)
    if len(standing):
        baseline.dismiss("rejected", f"SELECT image FROM {standing} WHERE decision = '{REJECT}'")
    if duplicates is not None:
        if (decided := decided_groups(duplicates, standing, baseline)) is not duplicates:
            database.execute(
                f"""UPDATE {baseline.table} AS file SET copy_of = nullif(member.copy_of, '')
                FROM {decided} AS member WHERE member.image = file.image"""
            )
            decided.drop()
        duplicates.drop()
    if aside := receipts.set_aside():
        names = database.from_arrow("aside", pa.table({"image": pa.array(aside, TEXT)}))
        baseline.dismiss("quarantined", f"FROM {names}")
