"""`list --xmp`: a sidecar for each listed image, in a tree that mirrors the archive."""

import re
from collections.abc import Mapping
from typing import Any

from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.xmp import SIGN, sidecar
from iqa_dask.errors import UsageError
from iqa_dask.images.formats import UNDEVELOPED, extension_of
from iqa_dask.storage.location import Location

_ONE_STAR = {finding.name for finding in FINDINGS if finding.is_one_star}


class Sidecars:
    def __init__(self, folder: Location, archive: Location) -> None:
        if folder.below(archive) is not None:
            raise UsageError(f"{folder} is inside the archive, which is never written to; choose another --xmp.")
        self._folder, self._archive = folder, archive

    def write(self, file: Location, row: Mapping[str, Any]) -> None:
        """Write an image's sidecars.

        `row` has all the image's `findings`, the `causes` of its being poor, and its `score` if that runs to 100.
        """
        keywords = [
            *(finding.replace("_", " ") for finding in row["findings"]),
            *filter(None, row["causes"].split(", ")),
        ]
        content = sidecar(_stars(row), keywords)
        name = self._mirrored(file)
        # Lightroom looks for a RAW file's sidecar without its extension. The others look for it with.
        for stem in (name, name.rpartition(".")[0]) if extension_of(name) in UNDEVELOPED else (name,):
            target = self._folder / f"{stem}.xmp"
            if target.below(self._archive) is not None or SIGN not in (target.read_if_present() or SIGN):
                raise UsageError(f"{target} is not iqa-dask's to write; choose a new or empty --xmp.")
            target.write(content)

    def _mirrored(self, file: Location) -> str:
        """Return a file's path in the mirror.

        A file that a manifest names outside its own folder goes under its whole address.
        """
        path = file.url.removeprefix(self._archive.url.removesuffix("/") + "/")
        parts = re.split(r"[/\\]", path.replace("://", "/"))
        return "/".join(part.replace(".", "_") if part in (".", "..") else part for part in parts if part)


def _stars(row: Mapping[str, Any]) -> int:
    """Choose a rating from 1 to 5, or 0 for unrated."""
    if _ONE_STAR & set(row["findings"]):
        return 1
    return 0 if row["score"] is None else int(min(max(row["score"] // 20 + 1, 2), 5))
