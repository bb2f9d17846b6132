"""What decisions make of an audit's groups and findings. The stored tables stay as the run found them, so any decision
can be undone.

No decision makes a file waste without proof. A copy passes to another keeper only if that has the bytes of its old
keeper, or its own.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import pyarrow as pa

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.decisions.store import KEEP, REJECT
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.database.connection import Table

Member = dict[str, Any]


def decided_groups(duplicates: Table, decisions: Table, files: Baseline) -> Table:
    database = duplicates.database
    touched = f"""SELECT "group" FROM {duplicates} WHERE image IN (SELECT image FROM {decisions})"""
    members = database.fetch_rows(
        f"""SELECT member.*, member.rowid AS place, decision, coalesce("order", 0) AS "order", sha256
        FROM {duplicates} AS member LEFT JOIN {decisions} USING (image) LEFT JOIN {files.table} USING (image)
        WHERE "group" IN ({touched}) ORDER BY place"""
    )
    if not members:
        return duplicates
    revised = [one for _, group in groupby(members, lambda member: member["group"]) for one in _revise(list(group))]
    schema = duplicates.schema.append(pa.field("place", pa.int64()))
    with database.register(pa.Table.from_pylist(revised, schema)) as changed:
        return database.create_table_as(
            "duplicates",
            f"""SELECT * EXCLUDE (place) FROM (
                SELECT *, rowid AS place FROM {duplicates} WHERE "group" NOT IN ({touched}) UNION ALL FROM {changed}
            ) ORDER BY "group", NOT keep, place""",
        )


def decided_findings(findings: Table, decisions: Table, duplicates: Table | None, files: Baseline) -> Table:
    """Drop the advice on files that are kept, add `rejected`, and let waste follow the decided groups."""
    database = findings.database
    if not len(decisions):
        return findings
    kept, rejected = (f"SELECT image FROM {decisions} WHERE decision = '{one}'" for one in (KEEP, REJECT))
    is_waste = "list_contains($waste, finding)"
    # Without the table of groups, a copy whose keeper is rejected simply stays.
    decided = database.create_table_as(
        "findings",
        f"""FROM {findings} WHERE NOT (
            ({is_waste} AND $has_groups) OR coalesce(keeper IN ({rejected}), false)
            OR (list_contains($advice, finding) AND image IN ({kept}))
        ) ORDER BY rowid""",
        waste=[finding.name for finding in FINDINGS if finding.is_waste],
        advice=[finding.name for finding in FINDINGS if finding.is_advice],
        has_groups=duplicates is not None,
    )
    keepers = "SELECT NULL::VARCHAR AS image, NULL::VARCHAR AS keeper"
    if duplicates is not None:
        database.execute(
            f"""INSERT INTO {decided} BY NAME
            SELECT if(has_twin, 'duplicate', 'near_duplicate') AS finding, image, score, copy_of AS keeper,
                why || '; keep ' || copy_of AS detail, false AS is_master
            FROM {duplicates} WHERE copy_of <> '' ORDER BY finding, image"""
        )
        keepers = f"""SELECT own.image, coalesce(nullif(own.copy_of, ''), head.image) AS keeper
            FROM {duplicates} AS own JOIN {duplicates} AS head USING ("group")
            WHERE head.keep AND head.image NOT IN ({rejected})"""
    database.execute(
        f"""INSERT INTO {decided} BY NAME
        SELECT 'rejected' AS finding, image, score, '' AS detail, keeper, false AS is_master
        FROM {files.table} LEFT JOIN ({keepers}) USING (image)
        WHERE image IN ({rejected}) AND absent_since IS NULL ORDER BY image"""
    )
    return decided


def _revise(group: list[Member]) -> Iterator[Member]:
    """Revise one group, whose first member is its head."""
    heirs = {}
    for keeper in [member for member in group if not member["copy_of"]]:
        family = [keeper, *(member for member in group if member["copy_of"] == keeper["image"])]
        heirs[keeper["image"]] = _revise_family(family)
    old_head = group[0]
    head = min(group, key=lambda one: (*_by_decision(one), bool(one["copy_of"]), one is not heirs[old_head["image"]]))
    for member in group:
        member["keep"] = member is head
    if head is not old_head:
        head["why"] = "its owner chose it" if head["decision"] == KEEP else "it takes the place of the rejected keeper"
        if not old_head["copy_of"]:
            _set_apart(old_head, "it was the keeper, and no other file is shown to hold all that it holds")
    kinds = {member["kind"] for member in group if member["copy_of"]}
    head["kind"] = next((kind for kind in ("near", "exact") if kind in kinds), "related")
    yield from group


def _revise_family(family: list[Member]) -> Member:
    """Revise a keeper and its copies, and return the member that is their keeper now."""
    keeper = family[0]

    def rank(member: Member) -> tuple[object, ...]:
        is_twin = member["sha256"] == keeper["sha256"]
        size = -(member["width"] or 0) * (member["height"] or 0), -member["bytes"]
        return member["decision"] == REJECT, not is_twin, *_by_decision(member), *size

    heir = min(family, key=rank)
    for member in family:
        is_twin = member["sha256"] == heir["sha256"]
        if member is heir:
            if heir is not keeper:
                _set_apart(heir, "it takes the place of its keeper")
        elif member["decision"] == KEEP:
            _set_apart(member, "its owner keeps it")
        elif heir["decision"] == REJECT:
            _set_apart(member, "its keeper is rejected too")
        elif member is keeper and member.get("is_fixed", True):
            _set_apart(member, "it was the keeper, and is tied to its place")
        elif is_twin:
            member.update(kind="exact", why="the same bytes", copy_of=heir["image"], has_twin=True)
        elif heir["sha256"] == keeper["sha256"]:
            member.update(copy_of=heir["image"])
        else:
            _set_apart(member, "the new keeper is not shown to hold all that it holds")
    return heir


def _by_decision(member: Member) -> tuple[int, int]:
    """Rank the file that was last kept first, and those that are rejected last."""
    return {KEEP: (0, -member["order"]), REJECT: (2, 0)}.get(member["decision"], (1, 0))


def _set_apart(member: Member, why: str) -> None:
    member.update(kind="related", why=why, copy_of="")
