"""Sorting out one cluster of candidates. A family is a keeper and its copies; an edit heads a family of its own.

Every copy is proven against its keeper itself, and every related keeper is compared with the head of its group, so no
chain of small differences joins distinct pictures.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from iqa_dask.audits.duplicates.judge import Judge, Member
from iqa_dask.audits.duplicates.likeness import Likeness

_MAX_TRIED = 6  # of the nearest keepers, so that a long series of similar frames costs no more than its length


class MemberVerdict(NamedTuple):
    place: int
    keeper: int  # of its family, which may be itself
    head: int  # the keeper of the whole group
    why: str


@dataclass(eq=False)
class _Family:
    keeper: Member
    copies: list[Member] = field(default_factory=list)


def sort_cluster(members: Sequence[Member], judge: Judge) -> Iterator[MemberVerdict]:
    """Give a verdict for every member, in a group or not. Of equal members, the earlier is kept."""
    for head, *others in _groups(_families(members, judge), judge):
        # The head says what it has of its own too, since neither of two such files is the better.
        is_same = others and judge.likeness(head.keeper, others[0].keeper) == Likeness.SAME
        own = head.keeper.holdings.lacking_in(others[0].keeper.holdings) if is_same else ""
        yield from _verdicts(head, head.keeper, own, judge)
        for family in others:
            if judge.likeness(head.keeper, family.keeper) == Likeness.NONE:
                yield from _verdicts(family, family.keeper, "", judge)
            else:
                yield from _verdicts(family, head.keeper, judge.why_kept(family.keeper, head.keeper), judge)


def _families(members: Sequence[Member], judge: Judge) -> list[_Family]:
    """Sort the members into keepers, each with the copies that it makes waste."""
    families: list[_Family] = []
    for member in members:
        if _join(member, families, judge):
            continue
        own = _Family(member)
        rivals = [family for family in families if judge.may_be_waste(family.keeper, member)]
        beaten = [family for family in _nearest(member, rivals) if judge.verdict(family.keeper, member).is_waste]
        families = [*(family for family in families if family not in beaten), own]
        own.copies += [family.keeper for family in beaten]
        # What was proven against a beaten keeper must be proven again.
        for orphan in (copy for family in beaten for copy in family.copies):
            if not _join(orphan, families, judge):
                families.append(_Family(orphan))
    return families


def _join(member: Member, families: Sequence[_Family], judge: Judge) -> bool:
    """Add a member to a family whose keeper makes it waste, and tell whether there is one."""
    possible = [family for family in families if judge.may_be_waste(member, family.keeper)]
    for family in _nearest(member, possible):
        if judge.verdict(member, family.keeper).is_waste:
            family.copies.append(member)
            return True
    return False


def _groups(families: Sequence[_Family], judge: Judge) -> list[list[_Family]]:
    """Gather the families of one picture, with the likeliest original first."""
    groups: dict[_Family, list[_Family]] = {}
    for family in families:
        near = _nearest(family.keeper, list(groups))
        alike = (one for one in near if judge.likeness(one.keeper, family.keeper) != Likeness.NONE)
        if (head := next(alike, None)) is None:
            groups[family] = [family]
        elif judge.seems_earlier(family.keeper, head.keeper):
            groups[family] = [family, *groups.pop(head)]
        else:
            groups[head].append(family)
    return list(groups.values())


def _verdicts(family: _Family, head: Member, why: str, judge: Judge) -> Iterator[MemberVerdict]:
    keeper = family.keeper
    yield MemberVerdict(keeper.place, keeper.place, head.place, why)
    for copy in family.copies:
        yield MemberVerdict(copy.place, keeper.place, head.place, judge.verdict(copy, keeper).why)


def _nearest(member: Member, families: Sequence[_Family]) -> list[_Family]:
    """Choose the families that are worth trying."""
    return sorted(families, key=lambda family: family.keeper.overview.nearest_turn(member.overview)[0])[:_MAX_TRIED]
