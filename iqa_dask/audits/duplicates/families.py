"""Sorting out one cluster of candidates. A family is a keeper and its copies; an edit heads a family of its own.

Every copy is confirmed against its keeper itself, and every related keeper against the head of its group, so no chain
of small differences joins distinct pictures.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.likeness import Likeness, Overview, likeness
from iqa_dask.audits.duplicates.lineage import loser
from iqa_dask.audits.duplicates.lineage.versions import Loser, Version
from iqa_dask.images.perceptual_hash import turned_pixels
from iqa_dask.images.provenance import Provenance

TIE = "no better than the keeper"
_MORE_CLIPPED, _BRIGHT = 0.001, 200
_MAX_TRIED = 3  # of the nearest keepers, so that a long series of similar frames costs no more than its length


class Member(NamedTuple):
    """Small enough that a whole cluster is held."""

    place: int  # in the order of original-looking names and older files
    size: int  # in bytes
    overview: Overview
    taken: str
    extra_content: frozenset[str]
    fidelity_features: frozenset[str]


class MemberVerdict(NamedTuple):
    place: int
    keeper: int  # of its family, which may be itself
    head: int  # the keeper of the whole group
    why: str


@dataclass
class _Family:
    keeper: Member
    copies: list[Member] = field(default_factory=list)
    is_outranked: bool = False  # by the keeper of the family that it left, so it cannot head their group


class Sorter:
    """`provenance` reads a member again, since only a few are held at full size."""

    def __init__(self, provenance: Callable[[int], Provenance]) -> None:
        self._provenance = lru_cache(maxsize=3)(provenance)
        self._likenesses: dict[frozenset[int], Likeness] = {}
        self._losers: dict[tuple[int, int], Loser | None] = {}

    def verdicts(self, members: Sequence[Member]) -> Iterator[MemberVerdict]:
        """Give a verdict for every member, in a group or not."""
        groups: list[list[_Family]] = []
        for family in self._families(members):
            heads = [group[0].keeper for group in groups]
            near = [
                at for at in _nearest(family.keeper, heads) if self._likeness(heads[at], family.keeper) != Likeness.NONE
            ]
            if not near:
                groups.append([family])
            elif not family.is_outranked and self._is_the_original(family.keeper, heads[near[0]]):
                groups[near[0]].insert(0, family)
            else:
                groups[near[0]].append(family)
        for group in groups:
            for family in group:
                yield from self._of_family(family, group[0].keeper)

    def _families(self, members: Sequence[Member]) -> list[_Family]:
        """Sort the members into keepers, each with the copies that it makes waste."""
        families: list[_Family] = []
        for member in sorted(members, key=lambda member: -len(member.fidelity_features)):  # which wins a tie
            nearest = (families[at] for at in _nearest(member, [family.keeper for family in families]))
            family = next((one for one in nearest if self._likeness(one.keeper, member) == Likeness.SAME), None)
            if family is None:
                families.append(_Family(member))
            elif (lost := self._loser(family.keeper, member)) and lost.is_first:
                family.copies.append(family.keeper)
                family.keeper = member
            else:
                family.copies.append(member)
        # The keeper may have changed since a copy joined.
        for family in list(families):
            apart = [copy for copy in family.copies if self._why_not_waste(copy, family.keeper)]
            family.copies = [copy for copy in family.copies if copy.place not in {one.place for one in apart}]
            for copy in apart:
                lost = self._loser(family.keeper, copy)
                families.append(_Family(copy, is_outranked=lost is not None and not lost.is_first))
        return families

    def _of_family(self, family: _Family, head: Member) -> Iterator[MemberVerdict]:
        keeper = family.keeper
        if keeper is not head and self._likeness(head, keeper) == Likeness.NONE:
            head = keeper
        yield MemberVerdict(
            keeper.place,
            keeper.place,
            head.place,
            "" if keeper is head else self._why_not_waste(keeper, head) or "another version",
        )
        for copy in family.copies:
            lost = self._loser(keeper, copy)
            yield MemberVerdict(copy.place, keeper.place, head.place, TIE if lost is None else lost.why)

    def _why_not_waste(self, copy: Member, keeper: Member) -> str:
        """Say why a file must be kept beside a keeper, or nothing if it is waste."""
        if (found := self._likeness(keeper, copy)) != Likeness.SAME:
            return str(found.value)
        if copy.taken and keeper.taken and copy.taken != keeper.taken:
            return "it was taken at another moment"
        if copy.extra_content:
            return f"it has {min(copy.extra_content)}, which was not compared"
        if lacking := copy.fidelity_features - keeper.fidelity_features:
            return f"it has {min(lacking)}, which the keeper lacks"
        lost = self._loser(keeper, copy)
        if lost and (lost.is_first or lost.is_in_doubt):
            return "it may have lost less"
        return ""

    def _is_the_original(self, member: Member, head: Member) -> bool:
        """Guess which of two kept versions came first. An edit tends to lose colour, to clip, or to be saved again."""
        ours, theirs = member.overview, head.overview
        if (ours.colourfulness < 1) != (theirs.colourfulness < 1):
            return theirs.colourfulness < 1
        lost = self._loser(head, member)
        if lost and (not lost.is_a_guess or self._likeness(head, member) == Likeness.SAME):
            return lost.is_first
        is_darkened = ours.pixels.max() < _BRIGHT
        return ours.clipped < theirs.clipped - _MORE_CLIPPED and not is_darkened

    def _likeness(self, one: Member, other: Member) -> Likeness:
        if (pair := frozenset([one.place, other.place])) not in self._likenesses:
            self._likenesses[pair] = likeness(one.overview, other.overview)
        return self._likenesses[pair]

    def _loser(self, first: Member, second: Member) -> Loser | None:
        if (pair := (first.place, second.place)) not in self._losers:
            one, other = map(self._provenance, pair)
            first_as_second = _as_stored(other, one, second.overview.nearest_turn(first.overview)[1])
            second_as_first = _as_stored(one, other, first.overview.nearest_turn(second.overview)[1])
            versions = Version(one.luma, one.steps, first.size), Version(other.luma, other.steps, second.size)
            self._losers[pair] = loser(*versions, first_as_second, second_as_first)
        return self._losers[pair]


def _nearest(member: Member, others: Sequence[Member]) -> list[int]:
    return sorted(range(len(others)), key=lambda at: others[at].overview.nearest_turn(member.overview))[:_MAX_TRIED]


def _as_stored(model: Provenance, other: Provenance, turn: int) -> Array:
    """Return the other's luminance, lying as the model's does. `turn` takes the one as displayed to the other."""
    return model.as_stored(turned_pixels(other.as_displayed(), turn))
