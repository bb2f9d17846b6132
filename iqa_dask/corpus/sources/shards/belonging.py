"""Which sidecars and references belong to which image, among members that agree up to the first dot.

A dot may start an ending, as in `a.left.jpg`, or be part of a name, as in `day 22.05.jpg`. So an image owns, in this
order, what has its whole name or stem (`a.json`, `a.jpg.json`), what adds a word to that (`a.meta.json`), and what has
the start of its name (`a.json` for `a.left.jpg`) unless that plainly is another image's. Where two that rank alike
disagree, it gets neither.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from iqa_dask.corpus.sources.shards.members import Member
from iqa_dask.images.formats import EXTENSIONS

_WORD = re.compile(r"[a-z][\w-]*", re.IGNORECASE)
_OWN, _WITH_A_WORD, _SHARED = range(3)
_REFERENCE = "\0reference"  # among the names of fields, which it cannot be one of


class Held(NamedTuple):
    """What is kept of a member. `side` is None for a sidecar."""

    place: int
    name: str  # as the archive has it
    side: str | None
    base: str  # its name without its ending
    member: Member
    fields: Mapping[str, Any]  # of its JSON
    texts: Mapping[str, str]  # its text, under each wanted ending that it may have


class Owned(NamedTuple):
    reference: Member | None
    fields: dict[str, Any]
    is_doubtful: bool


def is_word(part: str) -> bool:
    return bool(_WORD.fullmatch(part))


def without_repeats(stretches: Sequence[list[Held]]) -> Iterator[tuple[list[Held], bool]]:
    """Cut one key's members into groups in which no name repeats, and tell of each whether something was dropped.

    Repeats are told apart by lying in different stretches of the shard, or by following one pattern. Failing that,
    the images stand alone.
    """
    everything = [held for stretch in stretches for held in stretch]
    has_repeats = len({held.name for held in everything}) < len(everything)
    for stretch in stretches if has_repeats else [everything]:
        names = [held.name for held in stretch]
        counts = Counter(names)
        period = len(counts)
        groups = [stretch[start : start + period] for start in range(0, len(stretch), period or 1)]
        if all({held.name for held in group} == counts.keys() for group in groups):
            yield from ((group, False) for group in groups)
        else:
            has_dropped = any(held.side != "image" for held in stretch)
            yield from (([held], has_dropped) for held in stretch)


def owners_of(group: Sequence[Held]) -> Iterator[tuple[Held, Owned]]:
    """Yield each image of a group with what it owns."""
    images = [held for held in group if held.side == "image"]
    taken = {name for image in images for name in (image.name, image.base)}
    attached: dict[str, list[tuple[int, Mapping[str, Any]]]] = defaultdict(list)  # by the name that they hang on
    for held in group:
        if held.side != "image":
            for anchor, rank in _anchors(held, taken):
                attached[anchor].append((rank, _values(held, anchor)))
    for image in images:
        claims = [claim for name in {image.name, image.base} for claim in attached.get(name, ())]
        has_its_own = any(_REFERENCE not in values for _, values in claims)
        for start in _starts(image.base):
            is_a_view = is_word(image.base[len(start) + 1 :].partition(".")[0]) and not has_its_own
            if start not in taken or is_a_view:
                claims += [
                    (_SHARED + image.base.count(".", len(start)), values) for _, values in attached.get(start, ())
                ]
        yield image, _settled(claims)


def _starts(name: str) -> list[str]:
    """List what precedes each dot of a file's name, the longest first."""
    return [name[:at] for at in range(len(name) - 1, name.rfind("/"), -1) if name[at] == "."]


def _anchors(held: Held, taken: set[str]) -> Iterator[tuple[str, int]]:
    """Yield the name that a sidecar or a reference hangs on, with the rank of its claim."""
    yield held.base, _OWN
    if held.base in taken or held.side or any(name.startswith(f"{held.base}.") for name in taken):
        return
    for start in _starts(held.base):
        word = held.base[len(start) + 1 :].partition(".")[0]
        if not is_word(word) or word.lower() in EXTENSIONS:
            return
        if start in taken or "." not in start.rpartition("/")[2]:
            yield start, _WITH_A_WORD
            return


def _values(held: Held, anchor: str) -> dict[str, Any]:
    if held.side:
        return {_REFERENCE: held.member}
    ending = held.name[len(anchor) + 1 :].lower()
    endings = ending, held.name.rpartition("/")[2].partition(".")[2].lower()
    return {**held.fields, **{name: text for name, text in held.texts.items() if name.lower() in endings}}


def _settled(claims: Sequence[tuple[int, Mapping[str, Any]]]) -> Owned:
    best: dict[str, tuple[int, Any]] = {}
    disputed = set()
    for rank, values in sorted(claims, key=lambda claim: claim[0]):
        for name, value in values.items():
            first_rank, first = best.setdefault(name, (rank, value))
            if first_rank == rank and first is not value and first != value:
                disputed.add(name)
    fields = {name: value for name, (_, value) in best.items() if name not in disputed}
    return Owned(fields.pop(_REFERENCE, None), fields, bool(disputed))
