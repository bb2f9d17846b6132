"""What a file's metadata says, in so few bytes that an audit can remember it of every file."""

import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from PIL.ExifTags import TAGS
from xxhash import xxh32_intdigest

from iqa_dask.images.inventory.fields import CAMERA, CAPTURE_TIME, TOPICS, Field
from iqa_dask.images.inventory.inventory import NOT_UNDERSTOOD, Inventory
from iqa_dask.images.inventory.parts import Role

OTHER = "other metadata"
SUBJECTS = (*(topic for topic in TOPICS if topic != CAMERA), OTHER)
"""What people change with a photo manager."""
# What must not go, each with the field without which the rest of it is of little use.
_PRECIOUS = {"a capture time": CAPTURE_TIME, "GPS": "GPSLatitude", "a caption": "ImageDescription"}
_EXIF_NAMES = frozenset(TAGS.values())
_PROFILES = "ICC profile", "iCCP", "ICCP", "colr"
# Formats whose pictures no program edits without coding them anew
_CODED = "jpeg", "webp", "raw", "avif", "heic", "jpeg2000", "jpegxl"
_PACKING = struct.Struct(f"<??3I{len(_PRECIOUS)}?{len(SUBJECTS)}I")


class Tags(NamedTuple):
    """Each number is a hash, or 0 for nothing."""

    is_coded: bool
    is_garbled: bool
    picture: int  # without any video, layers or the like
    camera: int
    profile: int
    has_key_fields: tuple[bool, ...]
    subjects: tuple[int, ...]

    @classmethod
    def of(cls, inventory: Inventory) -> "Tags":
        by_subject = defaultdict(list)
        for field in inventory.fields:
            by_subject[_subject_of(field)].append(field)
        names = {field.name for field in inventory.fields}
        items = inventory.items
        return cls(
            is_coded=inventory.format in _CODED,
            is_garbled=inventory.is_garbled or any(item.name == NOT_UNDERSTOOD for item in items),
            picture=_hash([item for item in items if item.role == Role.PICTURE]),
            camera=_hash(by_subject[CAMERA]),
            profile=_hash([item for item in items if item.name in _PROFILES]),
            has_key_fields=tuple(name in names for name in _PRECIOUS.values()),
            subjects=tuple(_hash(by_subject[subject]) for subject in SUBJECTS),
        )

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Tags":
        is_coded, is_garbled, picture, camera, profile, *rest = _PACKING.unpack(packed)
        has_key_fields, subjects = tuple(rest[: len(_PRECIOUS)]), tuple(rest[len(_PRECIOUS) :])
        return cls(is_coded, is_garbled, picture, camera, profile, has_key_fields, subjects)

    def to_bytes(self) -> bytes:
        return _PACKING.pack(*self[:-2], *self.has_key_fields, *self.subjects)

    def changed_since(self, was: "Tags") -> list[str]:
        return [name for name, now, then in zip(SUBJECTS, self.subjects, was.subjects, strict=True) if now != then]

    def lost_since(self, was: "Tags") -> list[str]:
        """Name the precious things that the file had, and has no more."""
        lost = []
        for subject, has_field, had_field in zip(_PRECIOUS, self.has_key_fields, was.has_key_fields, strict=True):
            place = SUBJECTS.index(subject)
            if (had_field and not has_field) or (was.subjects[place] and not self.subjects[place]):
                lost.append(subject)
        return lost


def tags_column(inventory: Inventory) -> bytes:
    return Tags.of(inventory).to_bytes()


def _subject_of(field: Field) -> str:
    topic = field.topic
    if topic in SUBJECTS:
        return topic
    # XMP has an editor's settings under like names, such as its exposure.
    return CAMERA if field.name in _EXIF_NAMES or field.name.startswith("EXIF tag") else OTHER


def _hash(values: Sequence[tuple[object, ...]]) -> int:
    return xxh32_intdigest("".join(sorted(map(ascii, values))).encode()) if values else 0
