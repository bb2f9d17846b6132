"""The file that says a folder is ours, what it holds, and in which format."""

import json
import uuid
from typing import Any

from iqa_dask.errors import UsageError, check_format
from iqa_dask.storage.local import UNFINISHED
from iqa_dask.storage.location import Location

MARKER = "iqa-dask.json"
FORMAT_VERSIONS = {"results": 3, "pack": 1, "quarantine": 1, "dataset": 1}
_HARMLESS = (UNFINISHED, "/", ".DS_Store", "Thumbs.db", ".gitkeep", ".keep")


def read_marker(folder: Location) -> dict[str, Any] | None:
    if (data := (folder / MARKER).read_if_present()) is None:
        return None
    try:
        marker = dict(json.loads(data))
        check_format(str(folder), marker["format_version"], FORMAT_VERSIONS[marker["kind"]])
    except UsageError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError):
        raise UsageError(f"{folder / MARKER} is damaged or from a newer release; restore it or upgrade.") from None
    return marker


def write_marker(folder: Location, marker: dict[str, Any]) -> None:
    (folder / MARKER).write(json.dumps(marker, indent=2).encode())


def inspect(folder: Location, kind: str) -> dict[str, Any] | None:
    """Return the marker, or None for a place that is free. Anything else is refused."""
    if marker := read_marker(folder):
        if marker["kind"] != kind:
            raise UsageError(f"{folder} holds iqa-dask {marker['kind']} data, not {kind}; choose another --out.")
        return marker
    foreign = (entry for entry in folder.walk() if entry.path and not entry.path.endswith(_HARMLESS))
    if next(foreign, None) or folder.stat():
        if read_marker(folder):  # another run got here meanwhile
            return inspect(folder, kind)
        raise UsageError(f"{folder} holds files that iqa-dask did not write; choose a new or empty --out.")
    return None


def claim(folder: Location, kind: str) -> None:
    if not inspect(folder, kind):
        marker = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], "id": uuid.uuid4().hex, "run": 0}
        (folder / MARKER).create(json.dumps(marker, indent=2).encode())
