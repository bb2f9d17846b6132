"""What metadata says, in one form for EXIF, XMP, IPTC and plain text, so that two files can be compared."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

CAPTURE_TIME, FRACTION, ORIENTATION = "DateTimeOriginal", "SubsecTimeOriginal", "Orientation"
RATING, KEYWORDS = "Rating", "Keywords"
CAMERA = "camera settings"
GARBLED = "unreadable "  # starts the name of a field that stands for a block which does not parse
_LONGEST_VALUE = 100
_TIME = re.compile(r"(\d{4})\D?(\d\d)\D?(\d\d)\D?(\d\d):?(\d\d):?(\d\d)?(?:\.(\d+))?(Z|[+-]\d\d:?\d\d)?")

# Standards repeat each other, and photo managers write a value in all of them. EXIF's name stands for the rest.
_SYNONYMS = {
    CAPTURE_TIME: ("photoshop:DateCreated", "Creation Time"),
    "DateTimeDigitized": ("xmp:CreateDate",),
    "ImageDescription": ("dc:description", "Description"),
    "Artist": ("dc:creator", "Author"),
    "Copyright": ("dc:rights",),
    RATING: ("xmp:Rating",),
    "Title": ("dc:title",),
    KEYWORDS: ("dc:subject",),
    "LensModel": ("aux:Lens",),
    "BodySerialNumber": ("aux:SerialNumber",),
}
_CANONICAL = {synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms}

# In the order in which `why` names them.
TOPICS = {
    "a capture time": r"DateTime|Subsec|OffsetTime|DateCreated",
    "GPS": r"GPS",
    "a caption": r"Description|Title|Comment|Caption|Headline|XPSubject",
    "keywords": r"Keywords|Subject$|Tags",
    "a rating": r"Rating(?!s)|Label$|Pick",
    "faces": r"Region|Person",
    "an author": r"Artist|Author|Copyright|Credit",
    "a place": r"City|Country|(?<!Subject)Location|State",
    "an orientation": r"Orientation",
    CAMERA: r"Make|Model|Lens|Expos|FNumber|ISO|Focal|Flash|Serial|Aperture|Shutter|Metering|Scene|White",
}


class LongValue(str):
    """Compares as the hash of a long value, whose `start` is kept for people to read."""

    start: str

    def __new__(cls, text: str) -> "LongValue":
        digest = super().__new__(cls, xxh3_64_hexdigest(text.encode(errors="surrogatepass")))
        digest.start = text[: 20 * _LONGEST_VALUE]
        return digest


class Field(NamedTuple):
    name: str
    value: str

    @property
    def topic(self) -> str:
        """Say what it is about, as it would follow "it has"."""
        return _topic_of(self.name)


@lru_cache(maxsize=4096)
def _topic_of(name: str) -> str:
    return next((topic for topic, pattern in TOPICS.items() if re.search(pattern, name)), f"metadata ({name})")


def read_block(name: str, data: bytes, read_fields: Callable[[bytes], Iterable[Field]]) -> list[Field]:
    """Read a block of metadata. One that does not parse is known by its hash, beside what could be read of it."""
    fields: list[Field] = []
    try:
        fields.extend(read_fields(data))
    except MemoryError:
        raise
    except Exception:
        fields.append(Field(GARBLED + name, xxh3_64_hexdigest(data)))
    return fields


def said(name: str, value: str | bytes) -> Iterator[Field]:
    """Yield the fields that one value stands for, which are none if it is blank."""
    name = _CANONICAL.get(name, name)
    text = (as_text(value) if isinstance(value, bytes) else value).strip("\0 \t\r\n")
    if not text or (name, text) == (RATING, "0"):  # which means unrated
        return
    if name.startswith("DateTime") and (time := _TIME.fullmatch(text)):
        yield from _parts_of_time(name, time)
    elif name.startswith("Subsec"):
        yield Field(name, text.rstrip("0") or "0")
    elif len(text) > _LONGEST_VALUE and name != KEYWORDS:
        yield Field(name, LongValue(text))
    else:
        yield Field(name, text)


def as_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _parts_of_time(name: str, time: re.Match[str]) -> Iterator[Field]:
    """Split a time as EXIF does, into its seconds, their fraction and its zone."""
    year, month, day, hour, minute, second, fraction, zone = time.groups()
    yield Field(name, f"{year}-{month}-{day} {hour}:{minute}:{second or '00'}")
    if fraction:
        yield from said(name.replace("DateTime", "SubsecTime"), fraction)
    if zone:
        yield Field(name.replace("DateTime", "OffsetTime"), "+00:00" if zone == "Z" else f"{zone[:3]}:{zone[-2:]}")
