"""What operating systems, NAS boxes and photo programs leave in a folder: old versions, bins, caches and previews."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

_FOLDERS = {
    "snapshots and bins": r"#snapshot|@recently-snapshot|\.zfs|\.snapshots?|\.stversions"
    r"|#recycle|@recycle|\$recycle\.bin|\.dtrash|\.trash(?:es|-[^/]*)?",
    "previews": r"@eadir|\.thumbnails|\.@__thumb|[^/]*\.lrdata",
    "system files": r"__macosx|\.appledouble|\.git|lost\+found|system volume information",
}
_FOLDER_NAMES = {kind: re.compile(names) for kind, names in _FOLDERS.items()}
_LIBRARY, _ORIGINALS = ".photoslibrary", ("originals", "masters")
_SYSTEM_FILE = re.compile(r"\._.*|\.ds_store|thumbs\.db|desktop\.ini|.*_\$folder\$", re.DOTALL)


class Litter:
    """Below the folder `root`. A folder that one of the user's `globs` names is wanted, and is no litter."""

    def __init__(self, root: str, globs: Sequence[str]) -> None:
        self._prefix = f"{root.lower()}/" if root.lower().endswith(_LIBRARY) else ""
        self._named = [part for glob in globs for part in glob.lower().split("/")]
        self._last = "", ""

    def kind(self, path: str) -> str:
        """Name the kind under which a file is skipped, or nothing if it is no litter."""
        path = self._prefix + path.lower()
        parent, _, name = path.rpartition("/")
        if _SYSTEM_FILE.fullmatch(name):
            return "system files"
        if parent != self._last[0]:  # a folder's files come together
            self._last = parent, self._kind_of_folder(parent.split("/"))
        return self._last[1]

    def _kind_of_folder(self, folders: list[str]) -> str:
        for depth, folder in enumerate(folders):
            if folder.endswith(_LIBRARY) and not self._is_wanted_of_library(folders[depth + 1 :]):
                return "previews"
            for kind, names in _FOLDER_NAMES.items():
                if names.fullmatch(folder) and not self._is_named(folder, names):
                    return kind
        return ""

    def _is_named(self, folder: str, names: re.Pattern[str]) -> bool:
        """Tell whether a user's glob names this folder: `*.lrdata` does, and `*` does not."""
        return any(names.fullmatch(part) and fnmatchcase(folder, part) for part in self._named)

    def _is_wanted_of_library(self, inside: list[str]) -> bool:
        return bool(inside) and (inside[0] in _ORIGINALS or any(folder in self._named for folder in inside[:2]))
