"""From an archive's members to rows.

As in WebDataset, members that agree up to the first dot of their name are a sample.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from iqa_dask.corpus.litter import Litter
from iqa_dask.corpus.sources.shards.members import Member, Sample, Wanted
from iqa_dask.errors import RowError
from iqa_dask.images.formats import EXTENSIONS, extension_of

_LONGEST_FIELD = 1 << 20  # bytes
_TEXTS = ("txt", "cls", "caption", "text")


def key_and_ending(name: str) -> tuple[str, str]:
    folder, slash, file = name.rpartition("/")
    stem, _, ending = file.partition(".")
    return folder + slash + stem, ending


def samples(members: Iterable[Member], wanted: Wanted, with_contents: bool, skipped: Counter[str]) -> Iterator[Sample]:
    """Group members into samples.

    The members of a sample must follow each other. What is no image is counted in `skipped`.
    """
    litter, seen = Litter("", []), Counter[str]()
    for key, group in groupby(members, lambda member: key_and_ending(member.name)[0]):
        images, reference, fields = [], None, dict[str, Any]()
        for member in group:
            side = None if litter.kind(member.name) else _side_of(member, wanted)
            if side is None:
                fields |= _fields(member, wanted)
                skipped["other members"] += 1
                continue
            seen[member.name] += 1  # a tar can hold one name twice
            if seen[member.name] > 1:
                member = member._replace(name=f"{member.name} ({seen[member.name]})")
            if side == "reference":
                reference = _with_content(member, wanted, with_contents)
            else:
                images.append(_with_content(member, wanted, with_contents))
        for image, data in images:
            contents = {
                side: found for side, found in (("image", data), ("reference", reference and reference[1])) if found
            }
            yield Sample(key, image, reference[0] if reference else None, fields, contents)


def _side_of(member: Member, wanted: Wanted) -> str | None:
    if member.error and not member.detail:  # it stands for what is lost
        return "image"
    ending = key_and_ending(member.name)[1].lower()
    for side, chosen in wanted.sides.items():
        if chosen.lower().lstrip(".") in (ending, ending.rpartition(".")[0]):
            return side
    extension = extension_of(member.name)
    is_image = extension in EXTENSIONS or (wanted.all_files and extension not in ("json", *_TEXTS))
    return "image" if is_image and "image" not in wanted.sides else None


def _with_content(member: Member, wanted: Wanted, with_contents: bool) -> tuple[Member, bytes | None]:
    if not with_contents or member.read is None or member.size > wanted.max_bytes:
        return member, None
    try:
        return member, member.read()
    except RowError as error:
        return member._replace(error=error), None


def _fields(member: Member, wanted: Wanted) -> dict[str, Any]:
    """Read the wanted fields of a `.json`, or the text of a member whose ending is wanted.

    What does not parse has none.
    """
    ending = key_and_ending(member.name)[1]
    is_asked_for = wanted.carried and (ending in wanted.carried or ending.endswith("json"))
    if not is_asked_for or member.read is None or member.size > _LONGEST_FIELD:
        return {}
    try:
        text = member.read().decode(errors="replace")
        found = {ending: text.strip()} if ending in (wanted.carried or ()) else dict(json.loads(text))
    except (ValueError, TypeError, RecursionError):
        return {}
    return {name: found[name] for name in wanted.carried or () if name in found}
