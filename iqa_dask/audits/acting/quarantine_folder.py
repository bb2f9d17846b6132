"""A quarantine: a mirror of the archive, with a manifest of what was moved there.

A part of the manifest is written before its files are moved, so it may name one that never came, and never lacks one.
The marker at its top makes every listing skip the folder.
"""

import json
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.errors import UsageError, check_format
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.lease import Lease
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import FORMAT_VERSIONS, MARKER, inspect, read_marker

_KIND = "quarantine"
_MANIFEST = "iqa-dask-manifest"


class Moved(NamedTuple):
    name: str  # its path in the archive, and here
    image: str  # as the audit names it
    sha256: str
    bytes: int
    date: int | None  # on a disk, in nanoseconds since 1970
    why: str
    sidecar_of: str = ""


@dataclass(frozen=True)
class QuarantineFolder:
    location: Location
    archive: Location
    audits: Location

    @classmethod
    def for_archive(cls, location: Location, archive: Location, audits: Location) -> "QuarantineFolder":
        """Check that a folder can take this archive's files, and write nothing."""
        if archive.below(location) is not None or audits.below(location) is not None:
            raise UsageError(f"{location} holds the archive or its audit; choose a folder of its own as --to.")
        marker = read_marker(location)
        # Inside the archive, the marker would hide the files that are there already from every audit.
        if marker or location.below(archive) is not None or location.stat():
            inspect(location, _KIND)
        if marker and marker["archive"] != escaped(str(archive)):
            raise UsageError(f"{location} is the quarantine of {marker['archive']}; choose another --to.")
        return cls(location, archive, audits)

    @classmethod
    def find(cls, location: Location, archive_options: Pairs | None) -> "QuarantineFolder":
        marker = read_marker(location)
        if not marker or marker["kind"] != _KIND:
            raise UsageError(f"{location} is no quarantine; give the --to of a quarantine run.")
        archive = Location(unescaped(marker["archive"]), archive_options or {})
        return cls(location, archive, Location(unescaped(marker["audits"]), location.options))

    @contextmanager
    def writing(self) -> Iterator[Lease]:
        marker = {"kind": _KIND, "format_version": FORMAT_VERSIONS[_KIND]}
        marker |= {"archive": escaped(str(self.archive)), "audits": escaped(str(self.audits))}
        if read_marker(self.location) is None:
            (self.location / MARKER).create(json.dumps(marker, indent=2).encode())
        with Lease(self.location / _MANIFEST) as lease:
            yield lease

    def record(self, files: Sequence[Moved]) -> None:
        stored = {"format_version": FORMAT_VERSIONS[_KIND], "files": [file._asdict() for file in files]}
        name = f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.json"
        (self.location / _MANIFEST / name).write(json.dumps(stored, indent=1).encode())

    def manifest(self) -> dict[str, Moved]:
        """Read the last entry for each name."""
        folder = self.location / _MANIFEST
        parts = [name for name in folder.names() if name.endswith(".json")]
        files: dict[str, Moved] = {}
        for part, data in zip(parts, folder.read_all(parts), strict=True):
            try:
                stored = json.loads(data)
                check_format(str(folder / part), stored["format_version"], FORMAT_VERSIONS[_KIND])
                files |= {file["name"]: Moved(**file) for file in stored["files"]}
                if not all(is_inside(file["name"]) for file in stored["files"]):
                    raise ValueError("a path leads out of the archive")
            except UsageError:
                raise
            except (ValueError, TypeError, KeyError, AttributeError):
                raise UsageError(f"{folder / part} is damaged; restore it, or move the files back by hand.") from None
        return files

    def places_of(self, name: str) -> tuple[Location, Location]:
        """Return where a file belongs in the archive, and where here."""
        return self.archive / unescaped(name), self.location / unescaped(name)


def is_inside(path: str) -> bool:
    return not {"", ".", ".."} & set(path.split("/"))
