"""What a file holds besides the look of its picture, and what of that another file lacks."""

import re
from dataclasses import dataclass

from xxhash import xxh3_64_hexdigest

from iqa_dask.arrays import Array
from iqa_dask.images.decode import Opened
from iqa_dask.images.header import SPARE_DATA_NOTE
from iqa_dask.images.inventory.fields import CAPTURE_TIME, FRACTION, ORIENTATION, TOPICS, Field
from iqa_dask.images.inventory.heif_parts import TURN
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.images.inventory.parts import Role
from iqa_dask.text import listed

# By the decoder's notes: what it flattened or left out, so that comparing the pixels says nothing about it.
_FLATTENED = {"first frame": "more frames", "alpha": "transparency", "HDR": "HDR", "CMYK": "CMYK", "RAW": "raw data"}
_IS_DEEP = re.compile(r"1\d-bit|range taken")
_PROFILE_HEADER = 128  # bytes, which tell when and by whom it was made
_MAX_NAMED = 5


@dataclass(frozen=True)
class Holdings:
    picture_size: int  # of the coded picture, in bytes
    picture_digest: str
    contents: frozenset[tuple[str, str]]  # each with its name, and a digest that another file must have too
    fields: frozenset[Field]
    states_orientation: bool

    @classmethod
    def of(cls, data: bytes | Array, opened: Opened) -> "Holdings":
        """Take stock of a file that has been decoded."""
        notes = "; ".join(opened.notes)
        inventory = Inventory(data) if isinstance(data, bytes) else None
        items = inventory.items if inventory else []
        fields = inventory.fields if inventory else frozenset()
        coded = [item for item in items if item.role == Role.PICTURE]
        digest = (
            "".join(item.digest for item in coded) if isinstance(data, bytes) else xxh3_64_hexdigest(data.tobytes())
        )

        contents = {(item.name, item.digest) for item in items if item.role != Role.METADATA and item.name}
        contents |= {(name, digest) for words, name in _FLATTENED.items() if words in notes}
        if SPARE_DATA_NOTE in notes:
            contents.add(("spare data", digest))
        if _IS_DEEP.search(notes):
            contents.add(("more than 8 bits", ""))
        if "converted to sRGB" in notes:
            contents.add(("a colour profile", xxh3_64_hexdigest((opened.profile or b"")[_PROFILE_HEADER:])))

        # An orientation that the decoder applied shows in the picture. Only one that it did not is still to compare.
        stated = {field for field in fields if field.name in (ORIENTATION, TURN)}
        is_applied = "orientation" in notes or any(field.name == TURN for field in stated)
        settled = stated if is_applied else {Field(ORIENTATION, "1")}
        return cls(sum(item.size for item in coded), digest, frozenset(contents), fields - settled, bool(stated))

    def lacking_in(self, keeper: "Holdings", is_turned: bool = False) -> str:
        """Say what this file has and the keeper does not, or nothing. `is_turned` if the two are displayed so."""
        lacking = self.fields - keeper.fields
        if {CAPTURE_TIME, FRACTION} & {one.name for one in lacking} & {one.name for one in keeper.fields}:
            return "it was taken at another moment"
        topics = {field.topic for field in lacking}
        if is_turned and self.states_orientation:
            topics.add("an orientation")
        names = sorted({name for name, _ in self.contents - keeper.contents})
        names += [topic for topic in TOPICS if topic in topics] + sorted(topics - TOPICS.keys())
        if not names:
            return ""
        named = names if len(names) <= _MAX_NAMED else [*names[: _MAX_NAMED - 1], "more"]
        return f"it has {listed(named)} that the other lacks"
