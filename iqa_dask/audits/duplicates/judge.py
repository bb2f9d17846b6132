"""Judging two members of a cluster: whether one is proven to be the other's waste, and which seems the original."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_hexdigest

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.holdings import Holdings
from iqa_dask.audits.duplicates.likeness import Likeness, Overview, likeness
from iqa_dask.audits.duplicates.lineage.guess import loser
from iqa_dask.audits.duplicates.lineage.proof import how_it_was_made
from iqa_dask.audits.duplicates.lineage.spots import differs_in_a_spot
from iqa_dask.audits.duplicates.lineage.versions import Loser, Pair, Version
from iqa_dask.images.decode import Opened
from iqa_dask.images.provenance import Coding, Provenance, coding_of
from iqa_dask.metrics.picture import Picture

HELD_AT_FULL_SIZE = 3  # members
_MORE_CLIPPED, _BRIGHT = 0.001, 200


class Member(NamedTuple):
    """Small enough that a whole cluster is held."""

    place: int
    size: int  # in bytes
    overview: Overview
    holdings: Holdings
    coding: Coding
    pixel_digests: tuple[str, str]  # as decoded, and in eight bits
    must_stay: str = ""  # why it is never waste
    is_in_trash: bool = False

    @classmethod
    def of(cls, place: int, data: bytes | Array, opened: Opened, picture: Picture) -> "Member":
        as_decoded = _digest(picture.rgb)
        digests = as_decoded, as_decoded if picture.eight_bit is picture else _digest(picture.eight_bit.rgb)
        size = len(data) if isinstance(data, bytes) else data.nbytes
        return cls(place, size, Overview.of(picture), Holdings.of(data, opened), coding_of(data), digests)


class Verdict(NamedTuple):
    is_waste: bool
    why: str


_UNPROVEN = Verdict(False, "")


class Judge:
    """`provenance` reads a member again, since only a few are held at full size."""

    def __init__(self, provenance: Callable[[int], Provenance]) -> None:
        self._provenance = lru_cache(maxsize=HELD_AT_FULL_SIZE)(provenance)
        self._likenesses: dict[frozenset[int], Likeness] = {}
        self._verdicts: dict[tuple[int, int], Verdict] = {}

    def likeness(self, one: Member, other: Member) -> Likeness:
        if (pair := frozenset([one.place, other.place])) not in self._likenesses:
            self._likenesses[pair] = likeness(one.overview, other.overview)
        return self._likenesses[pair]

    def may_be_waste(self, copy: Member, keeper: Member) -> bool:
        """Rule out what can be ruled out without a look at the pixels."""
        is_larger = np.prod(copy.overview.shape) > np.prod(keeper.overview.shape)
        return not (is_larger or _obstacle(copy, keeper))

    def verdict(self, copy: Member, keeper: Member) -> Verdict:
        if (pair := (copy.place, keeper.place)) not in self._verdicts:
            self._verdicts[pair] = self._judge(copy, keeper)
        return self._verdicts[pair]

    def why_kept(self, member: Member, head: Member) -> str:
        """Say why a member that is no waste is kept beside the head of its group."""
        verdict = self.verdict(member, head)
        if verdict != _UNPROVEN:
            return "another version" if verdict.is_waste else verdict.why
        lost = self._loser(member, head)
        likelier = f"it seems to be {lost.why}" if lost and lost.is_first else "it may have lost less"
        return f"{likelier}, and is kept for want of proof"

    def seems_earlier(self, member: Member, head: Member) -> bool:
        """Guess which of two kept versions came first. An edit tends to lose colour, to clip, or to be saved again."""
        ours, theirs = member.overview, head.overview
        if member.is_in_trash != head.is_in_trash:
            return head.is_in_trash
        if (ours.colourfulness < 1) != (theirs.colourfulness < 1):
            return theirs.colourfulness < 1
        if member.pixel_digests == head.pixel_digests:
            return member.coding.is_lossy and not head.coding.is_lossy
        lost = self._loser(head, member)
        if lost and (not lost.is_a_guess or self.likeness(head, member) == Likeness.SAME):
            return lost.is_first
        is_darkened = ours.pixels.max() < _BRIGHT
        return ours.clipped < theirs.clipped - _MORE_CLIPPED and not is_darkened

    def _judge(self, copy: Member, keeper: Member) -> Verdict:
        if (found := self.likeness(keeper, copy)) != Likeness.SAME:
            return Verdict(False, found.value)
        if obstacle := _obstacle(copy, keeper):
            return Verdict(False, obstacle)
        ours, theirs = copy.holdings, keeper.holdings
        if ours.picture_digest == theirs.picture_digest:
            return Verdict(True, "the same picture, and nothing that the keeper lacks")
        # Of a lossless and a lossy file with the same pixels, either may be the master.
        if copy.pixel_digests[0] in keeper.pixel_digests and keeper.coding.is_lossy == copy.coding.is_lossy:
            return Verdict(True, "the same pixels, and nothing that the keeper lacks")
        if ours.picture_size == theirs.picture_size > 0:
            return Verdict(False, "its picture has as many bytes as the other's, so one may have rotted")
        pair = self._pair(copy, keeper)
        if not (how := how_it_was_made(pair)):
            return _UNPROVEN
        if differs_in_a_spot(pair):
            return Verdict(False, Likeness.SPOT.value)
        return Verdict(True, how)

    def _loser(self, first: Member, second: Member) -> Loser | None:
        return loser(self._pair(first, second))

    def _pair(self, first: Member, second: Member) -> Pair:
        one, other = (Version(self._provenance(member.place), member.size) for member in (first, second))
        return Pair(one, other, _turn(first, second), _turn(second, first))


def _obstacle(copy: Member, keeper: Member) -> str:
    """Say why a file is no waste of another even if their pictures are the same, or nothing."""
    lacking = copy.holdings.lacking_in(keeper.holdings, is_turned=_turn(copy, keeper) != 0)
    is_keeper_doomed = keeper.is_in_trash and not copy.is_in_trash
    return lacking or copy.must_stay or ("the other lies in a folder for deleting" if is_keeper_doomed else "")


def _turn(model: Member, other: Member) -> int:
    """Find the turn that takes the other, as displayed, to the model."""
    return model.overview.nearest_turn(other.overview)[1]


def _digest(pixels: Array) -> str:
    return f"{pixels.shape} {xxh3_128_hexdigest(np.ascontiguousarray(pixels).data)}"
