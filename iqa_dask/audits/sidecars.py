"""`list --xmp`: a sidecar for each listed image, in a tree that mirrors the archive and can be copied over it."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from iqa_dask.audits.companions import folded, stem_of
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.xmp import SIGN, is_untouched, sidecar, with_additions
from iqa_dask.errors import UsageError
from iqa_dask.images.formats import EXTENSIONS, UNDEVELOPED, extension_of
from iqa_dask.images.inventory.fields import KEYWORDS, RATING
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.storage.base import BadFileError, DeniedError, MissingError
from iqa_dask.storage.location import Location

_ONE_STAR = {finding.name for finding in FINDINGS if finding.is_one_star}
_FOLDERS_CACHED = 16
_LARGEST_READ = 1 << 28
log = logging.getLogger(__name__)


class Sidecars:
    def __init__(self, folder: Location, archive: Location) -> None:
        if folder.below(archive) is not None:
            raise UsageError(f"{folder} is inside the archive, which is never written to; choose another --xmp.")
        self._folder, self._archive = folder, archive
        self._names_by_stem = lru_cache(maxsize=_FOLDERS_CACHED)(self._list_folder)

    def write(self, file: Location, row: Mapping[str, Any]) -> None:
        """Write an image's sidecars, each of which starts from the one that it would replace or hide.

        `row` has all the image's `findings`, the `causes` of its being poor, and its `score` if that runs to 100.
        """
        keywords = [
            *(finding.replace("_", " ") for finding in row["findings"]),
            *filter(None, row["causes"].split(", ")),
        ]
        folder, name = Location(file.parent.url, self._archive.options), file.url.rpartition("/")[2]
        mirror = (self._folder / self._mirrored(file)).parent
        try:
            by_stem = self._names_by_stem(folder.url)
            namesakes = by_stem.get(folded(stem_of(name)), [])
            full = _spelt_as_found(f"{name}.xmp", by_stem.get(folded(name), []))
            bare = _spelt_as_found(f"{stem_of(name)}.xmp", namesakes)
            contents = {full: _content(folder, [full, bare], name, _stars(row), keywords)}
            # Lightroom looks for a RAW file's sidecar without its extension, but Immich gives that one to every
            # picture of the name.
            if extension_of(name) in UNDEVELOPED:
                if any(other != name and extension_of(other) in EXTENSIONS for other in namesakes):
                    self._withdraw(mirror / bare)
                else:
                    contents[bare] = _content(folder, [bare, full], name, _stars(row), keywords)
        except (ValueError, DeniedError, BadFileError) as error:
            log.warning(f"{file} gets no sidecar, since it could replace one that cannot be read: {error}")
            return
        for sidecar_name, content in contents.items():
            target = mirror / sidecar_name
            if target.below(self._archive) is not None or SIGN not in (target.read_if_present() or SIGN):
                raise UsageError(f"{target} is not iqa-dask's to write; choose a new or empty --xmp.")
            target.write(content)

    def _withdraw(self, target: Location) -> None:
        """Remove a sidecar that an earlier call wrote, and that must no longer be copied."""
        if target.below(self._archive) is None and SIGN in (target.read_if_present() or b""):
            target.delete()

    def _list_folder(self, url: str) -> dict[str, list[str]]:
        by_stem = defaultdict(list)
        with suppress(MissingError):
            for name in Location(url, self._archive.options).files_here():
                by_stem[folded(stem_of(name))].append(name)
        return by_stem

    def _mirrored(self, file: Location) -> str:
        """Return a file's path in the mirror.

        A file that a manifest names outside its own folder goes under its whole address.
        """
        path = file.url.removeprefix(self._archive.url.removesuffix("/") + "/")
        parts = re.split(r"[/\\]", path.replace("://", "/"))
        return "/".join(part.replace(".", "_") if part in (".", "..") else part for part in parts if part)


def _spelt_as_found(name: str, names: Sequence[str]) -> str:
    """Spell a sidecar's name as the archive does, since on many disks A.XMP and a.xmp are one file."""
    return name if name in names else next((other for other in names if folded(other) == folded(name)), name)


def _content(folder: Location, sidecars: Sequence[str], picture: str, stars: int, keywords: Sequence[str]) -> bytes:
    """Start from the first of these sidecars that someone has written, or else from what the picture itself says."""
    for name in sidecars:
        if (existing := (folder / name).read_if_present()) and not is_untouched(existing):
            return with_additions(existing, stars, keywords)
    # Photo managers let a sidecar's rating and keywords hide those in the file.
    embedded = _inventory_of(folder / picture)
    ratings = [int(rating) for rating in embedded.values(RATING) if re.fullmatch(r"-1|[1-5]", rating)]
    owners_keywords = [word for word in embedded.values(KEYWORDS) if word.isprintable()]
    return sidecar(max(ratings, default=stars), keywords, owners_keywords)


def _inventory_of(file: Location) -> Inventory:
    """Read a picture if that can be done. It may be listed because it is missing, unreadable or too large."""
    with suppress(MissingError, DeniedError, BadFileError):
        if (entry := file.stat()) and entry.size <= _LARGEST_READ:
            return Inventory(file.read())
    return Inventory(b"")


def _stars(row: Mapping[str, Any]) -> int:
    """Choose a rating from 1 to 5, or 0 for unrated."""
    if _ONE_STAR & set(row["findings"]):
        return 1
    return 0 if row["score"] is None else int(min(max(row["score"] // 20 + 1, 2), 5))
