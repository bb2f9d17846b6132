"""The owner's decisions, as immutable JSON objects under `decisions/`.

Anyone may add an object at any time, without the lease, so deciding never waits for an audit and never disturbs one.
An entry names a file and its picture, and the one with the highest `order` counts. So the objects may be read in any
order, and twice. An audit replaces those that it has read by one, with the names that the files have by then.
"""

import json
import time
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from iqa_dask.audits.baseline import Baseline
from iqa_dask.database.connection import Database, Table, read_all
from iqa_dask.errors import UnfinishedError, UsageError, check_format
from iqa_dask.images.inventory.sketch import IDENTITY_BYTES
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT

FORMAT_VERSION = 1
KEEP, REJECT, CLEAR = "keep", "reject", "clear"

# All but the metadata, so that tagging a file leaves its decision standing.
PICTURE = f"lower(hex(if(octet_length(sketch) > 0, sketch[1:{IDENTITY_BYTES}], sha256)))"

_ENTRIES = pa.schema({"image": TEXT, "picture": TEXT, "decision": TEXT, "run": pa.int64(), "order": pa.int64()})
_MOST_LISTINGS = 20


class DecisionStore:
    def __init__(self, database: Database, audits: Location) -> None:
        self._database = database
        self._folder = audits / "decisions"
        self._objects: dict[str, pa.Table] = {}
        self.refresh()

    def refresh(self) -> bool:
        """Read what has been added, and tell whether there was anything."""
        before = set(self._objects)
        for _ in range(_MOST_LISTINGS):
            names = [name for name in self._folder.names() if name.endswith(".json") and name not in self._objects]
            try:
                for name, data in zip(names, self._folder.read_all(names), strict=True):
                    self._objects[name] = _parse(self._folder / name, data)
            except MissingError:  # an audit has just replaced it
                continue
            return self._objects.keys() != before
        raise UnfinishedError(f"{self._folder} keeps changing; run the same command again.")

    def add(self, files: Iterable[Mapping[str, Any]], run: int) -> None:
        """Record a `decision` on each `image` and `picture`, as the run of this number knew them."""
        # Later than all that are known, even if this machine's clock is behind.
        known = (max(entries["order"].to_pylist(), default=0) for entries in self._objects.values())
        order = max([time.time_ns() // 1000, *(one + 1 for one in known)])
        self._write(pa.Table.from_pylist([{**file, "run": run, "order": order} for file in files], _ENTRIES))

    def standing(self, baseline: Baseline) -> Table:
        """Select each `image` that has a `decision`, with its `order`."""
        entries = self._placed(baseline)
        standing = self._database.create_table_as(
            "decisions",
            f"""SELECT image, decision, "order" FROM (
                FROM {entries} WHERE holds
                QUALIFY row_number() OVER (PARTITION BY image ORDER BY "order" DESC, decision) = 1
            ) WHERE decision <> '{CLEAR}'""",
        )
        entries.drop()
        return standing

    def roll_up(self, baseline: Baseline, run: int) -> None:
        """Replace the objects that have been read by one. Only the holder of the lease may."""
        if not self._objects:
            return
        # An entry whose picture has changed stays, since a repair may bring that picture back.
        kept = self._database.create_table_as(
            "kept",
            f"""SELECT image, picture, decision, $run AS run, "order" FROM {self._placed(baseline)}
            QUALIFY row_number() OVER (PARTITION BY image, picture ORDER BY "order" DESC, decision) = 1""",
            run=run,
        )
        spent = list(self._objects)
        self._write(read_all(kept).cast(_ENTRIES))
        self._folder.delete_all(spent)

    def _placed(self, baseline: Baseline) -> Table:
        """Give each entry the name that its file has now, and tell whether it `holds` for the present picture."""
        entries = self._database.from_arrow(
            "entries", pa.concat_tables([_ENTRIES.empty_table(), *self._objects.values()])
        )
        placed = self._database.create_table_as(
            "placed",
            f"""WITH files AS MATERIALIZED (
                SELECT image, former_name, moved_in, absent_since, {PICTURE} AS present FROM {baseline.table}
                WHERE image IN (SELECT image FROM {entries}) OR former_name IN (SELECT image FROM {entries})
            ),
            renamed AS (
                SELECT entry.* REPLACE (coalesce(own.image, moved.image, entry.image) AS image) FROM {entries} AS entry
                LEFT JOIN files AS own ON own.image = entry.image AND own.present = picture AND own.absent_since IS NULL
                LEFT JOIN files AS moved ON moved.former_name = entry.image AND moved.moved_in > entry.run
            )
            SELECT renamed.*, picture = present AS holds FROM renamed JOIN files USING (image)""",
        )
        entries.drop()
        return placed

    def _write(self, entries: pa.Table) -> None:
        name = f"{uuid.uuid4().hex}.json"
        stored = {"format_version": FORMAT_VERSION, "decisions": entries.to_pylist()}
        (self._folder / name).write(json.dumps(stored).encode())
        self._objects[name] = entries


def _parse(file: Location, data: bytes) -> pa.Table:
    """Read one object. One that is damaged is an error, since it may be all that keeps a file from being listed."""
    try:
        stored = json.loads(data)
        check_format(str(file), stored["format_version"], FORMAT_VERSION)
        return pa.Table.from_pylist(stored["decisions"], _ENTRIES)
    except UsageError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise UsageError(f"{file} is damaged; restore it, or delete it and make its decisions again.") from None
