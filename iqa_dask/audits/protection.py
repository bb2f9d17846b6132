"""Why a file must stay where it is, whatever it holds: what lies beside it, around it, or --protect."""

import glob
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from iqa_dask.audits.companions import companions_of
from iqa_dask.audits.xmp import is_untouched
from iqa_dask.corpus.globs import matcher
from iqa_dask.corpus.names import escaped
from iqa_dask.errors import IqaError
from iqa_dask.storage.base import REQUESTS_AT_ONCE, DeniedError, MissingError
from iqa_dask.storage.location import Location

Key = TypeVar("Key")
PROTECTED = "--protect names it"
UNSEEN = "what lies beside it could not be seen"
_IN_A_LIBRARY = "it is in a photo manager's library"
_MARKERS = {"bagit.txt": "it is in a BagIt bag", ".immich": _IN_A_LIBRARY, ".ppstorage": _IN_A_LIBRARY}
# Of Apple's Photos, iPhoto and Aperture, Lightroom, Capture One, Final Cut and iMovie, and Mylio
_LIBRARY = re.compile(
    r"(\.((migrated)?(photos?|ap)library|lrlibrary|lrdata|cocatalog|fcpbundle|imovielibrary)|/iPhoto Library"
    r"|/Mylio_[0-9a-f]+)/",
    re.IGNORECASE,
)


class Globs:
    """Those of --protect. Each is tried in every way that it can be meant, since a miss would lose a file."""

    def __init__(self, globs: Sequence[str]) -> None:
        spellings = [_composed(spelling) for one in globs for spelling in (one, glob.escape(one))]
        from_here = [Location.of(one).url for one in spellings if "/" in one]
        self._matches = matcher([*spellings, *from_here])
        # What means the same from any working folder.
        self.spellings = [*globs, *(str(Location.of(one)) for one in globs if "/" in one)]

    def cover(self, name: str, file: Location | None) -> bool:
        return self._matches(_composed(name)) or (file is not None and self._matches(_composed(file.url).strip("/")))


class Surroundings:
    def __init__(self) -> None:
        self._enclosures: dict[str, str] = {}

    def reasons_to_stay(self, files: Mapping[Key, Location]) -> dict[Key, str]:
        """Say why each file that must stay has to. Each folder is listed once."""
        by_folder: dict[str, dict[Key, Location]] = defaultdict(dict)
        for key, file in files.items():
            if not file.url.startswith(("http:", "https:")):  # where nothing is listed, or deleted
                by_folder[file.parent.url][key] = file
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            return {key: why for found in pool.map(self._in_folder, by_folder.values()) for key, why in found.items()}

    def enclosure_of(self, file: Location) -> str:
        """Say that a file is in a bag or a library, or nothing."""
        try:
            return self._enclosure(file.parent) or self._enclosure(file.parent.resolved)
        except IqaError:
            return UNSEEN

    def _in_folder(self, files: Mapping[Key, Location]) -> dict[Key, str]:
        folder = next(iter(files.values())).parent
        names = {key: file.url.rpartition("/")[2] for key, file in files.items()}
        try:
            if enclosure := self._enclosure(folder) or self._enclosure(folder.resolved):
                return dict.fromkeys(files, enclosure)
            pairs = sorted(companions_of(names.values(), folder.files_here()), reverse=True)
            companions = {picture: other for picture, other in pairs if not _is_our_sidecar(folder / other)}
        except MissingError:  # the folder has gone, which the check of each file will tell
            return {}
        except IqaError:
            return dict.fromkeys(files, UNSEEN)
        return {key: f"{escaped(companions[name])} belongs to it" for key, name in names.items() if name in companions}

    def _enclosure(self, folder: Location) -> str:
        """Look for a bag or a library at this folder or any above it, even above the archive."""
        if folder.url not in self._enclosures:
            self._enclosures[folder.url] = self._find_enclosure(folder)
        return self._enclosures[folder.url]

    def _find_enclosure(self, folder: Location) -> str:
        if _LIBRARY.search(f"{folder.url}/"):
            return _IN_A_LIBRARY
        for marker, reason in _MARKERS.items():
            if _exists(folder / marker):
                return reason
        is_top = folder.parent.url == folder.url or folder.parent.url.endswith(":/")
        return "" if is_top else self._enclosure(folder.parent)


def _exists(file: Location) -> bool:
    try:
        return file.stat() is not None
    except DeniedError:  # as above the one prefix of a bucket that the keys are for
        return False


def _is_our_sidecar(file: Location) -> bool:
    """Recognise what `list --xmp` wrote of a copy. It would otherwise protect the very file that it marks as waste."""
    return file.suffix == ".xmp" and is_untouched(file.read_if_present() or b"")


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)
