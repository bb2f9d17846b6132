"""Files that belong to a picture by their names: a Live Photo's video, a sidecar, the RAW of a JPEG."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator

from iqa_dask.images.formats import EXTENSIONS, UNDEVELOPED, extension_of

_TAKEOUT_LENGTH = 46  # to which Google Takeout cuts a sidecar's name
_TAKEOUT_NUMBER = re.compile(r"([^.]*)(\..*)(\(\d+\))\.json")  # it writes A.jpg(1).json for A(1).jpg
_APPLE_VERSION = re.compile(r"^img_[eo](?=\d)")  # IMG_E1234 is the edit of IMG_1234, and IMG_O1234.AAE its recipe


def folded(name: str) -> str:
    """Spell a name as every disk would take it to be the same."""
    return unicodedata.normalize("NFC", name).casefold()


def stem_of(name: str) -> str:
    return name.rpartition(".")[0] or name


def companions_of(pictures: Iterable[str], folder: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each of the pictures with each of its companions. All are names in one folder, which is read once."""
    by_key = defaultdict(list)
    for picture in pictures:
        for key in _keys_of(folded(picture)):
            by_key[key].append(picture)
    for other in folder:
        owners = {picture for key in _claims_of(folded(other)) for picture in by_key.get(key, ())}
        yield from ((picture, other) for picture in owners if _can_accompany(other, picture))


def _keys_of(picture: str) -> set[str]:
    """List what a companion's name may start with."""
    stem = stem_of(picture)
    unedited = _APPLE_VERSION.sub("img_", stem).removesuffix("-edited")
    return {picture, stem, unedited, picture[:_TAKEOUT_LENGTH]}


def _claims_of(other: str) -> set[str]:
    """List the names, with or without their extensions, that a file may belong to."""
    if numbered := _TAKEOUT_NUMBER.fullmatch(other):
        stem, extensions, number = numbered.groups()
        other = f"{stem}{number}{extensions}.json"
    claims = {other[: dot.start()] for dot in re.finditer(r"\.|$", other)}
    claims.add(_APPLE_VERSION.sub("img_", stem_of(other)).removesuffix("_hevc"))
    if other.endswith(".json"):
        claims.add(stem_of(other)[:_TAKEOUT_LENGTH])
    return claims


def _can_accompany(other: str, picture: str) -> bool:
    """Tell a companion from a second picture, which is one only if either is a RAW or layered file."""
    if extension_of(other) not in EXTENSIONS:
        return other != picture
    is_a_pair = (extension_of(other) in UNDEVELOPED) != (extension_of(picture) in UNDEVELOPED)
    return is_a_pair and folded(stem_of(other)) == folded(stem_of(picture))
