"""The files that a run saw, beside the baseline.

A file is corrupted if it has rotted, which `changes` judges, or if a manifest disputes its content. The last good hash
is then kept, and the finding stands until that content is back or the user accepts the new one. What was not seen is
neither removed nor fine: its entry goes into the next baseline as it was.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import pyarrow as pa

from iqa_dask.audits import changes
from iqa_dask.audits.baseline import SCHEMA, Baseline
from iqa_dask.audits.changes import SILENTLY, Change, Kind, Version, judge_change
from iqa_dask.audits.losses import mark_losses
from iqa_dask.audits.moves import find_moves
from iqa_dask.database.connection import Table
from iqa_dask.images.inventory.tags import Tags
from iqa_dask.images.refusals import MAY_BE_DAMAGED
from iqa_dask.tables import TEXT, from_rows, mapped

IS_CONFLICT_ACCEPTED = "(was_conflict IS NOT DISTINCT FROM 'accepted' AND (NOT differs OR is_retagged))"
"""Of a row of `Comparison.present`."""

Scope = Callable[[str, bool], bool]
"""Whether the run would have seen a file of this name, given whether a manifest listed it."""

_CHANGES = pa.schema({"image": TEXT, "change": TEXT, "change_why": TEXT, "lost": TEXT})
_ROWS_PER_SLICE = 10_000
_OF_A_VERSION = ("bytes", "stamp", "status", "sketch", "tags")
_OF_CONTENT = ("sha256", "sketch", "tags")


@dataclass(frozen=True)
class RunInfo:
    number: int
    name: str
    started: datetime
    oldest_kept_run: str
    scale: str  # the identity of its grades


class Comparison:
    """`present` has each file that was listed, with what is remembered of it as `was_...`. `absent` has the rest of the
    baseline, where `is_removed` marks what has just gone."""

    def __init__(self, seen: Table, baseline: Baseline, unlisted: Table, is_in_scope: Scope, run: RunInfo) -> None:
        self._database = seen.database
        self._run = run
        self.has_same_scale = baseline.identity == run.scale
        unmatched = self._unmatched(seen, baseline.table, unlisted, is_in_scope)
        moves = self._moves(seen, baseline.table, unmatched)
        beside = _beside(seen, baseline.table, moves)
        judged = self._changes(beside)
        self.present = self._judge(beside, judged, baseline.table)
        self.absent = self._database.create_table_as(
            "absent",
            f"""SELECT * REPLACE (coalesce(absent_since, if(is_in_sight, $run, NULL)) AS absent_since),
                is_in_sight AND absent_since IS NULL AS is_removed
            FROM {unmatched} AS unmatched ANTI JOIN {moves} ON unmatched.image = origin
            WHERE absent_since IS NULL OR absent_since >= $oldest""",
            run=run.name,
            oldest=run.oldest_kept_run,
        )
        mark_losses(self.present, self.absent)
        for table in (seen, unmatched, moves, judged):
            table.drop()

    @property
    def intact_copies(self) -> str:
        """Write SQL that gives, for each `good_sha256` that some file has lost, an `intact_copy` that still has it."""
        return f"""(
            SELECT sha256 AS good_sha256, min(image) AS intact_copy FROM {self.present}
            WHERE status <> 'damaged' AND corrupted_since IS NULL AND read_error IS NULL AND sha256 IN (
                SELECT good_sha256 FROM {self.present} WHERE good_sha256 IS NOT NULL
                UNION ALL SELECT good_sha256 FROM {self.absent} WHERE good_sha256 IS NOT NULL
            )
            GROUP BY sha256
        )"""

    @property
    def conflict_since(self) -> str:
        """Write SQL for the date on which the conflict of a row of `present` was first found."""
        return f"coalesce(nullif(was_conflict, 'accepted'), '{self._run.started.date().isoformat()}')"

    def next_baseline(self, copies: Table | None = None, conflicts: Table | None = None) -> Baseline:
        """Make what the next audit is to remember: each file as it was last seen, and its part among its copies."""
        is_keeper, conflict, waste = "NULL::BOOLEAN", "NULL::VARCHAR", "SELECT 0 AS row, '' AS copy_of WHERE false"
        if copies is not None:
            waste = f"SELECT row, copy_of FROM {copies} WHERE copy_of <> ''"
            is_keeper = f"""image IN (SELECT copy_of FROM {copies}) OR (
                was_is_keeper AND was_absent_since IS NULL AND coalesce(corrupted_since, damaged_since) IS NULL
                AND copy_of IS NULL
            )"""
        if conflicts is not None:
            conflict = f"""CASE WHEN {IS_CONFLICT_ACCEPTED} THEN 'accepted'
                WHEN row IN (SELECT row FROM {conflicts}) THEN {self.conflict_since} END"""
        old_score = "{}" if self.has_same_scale else "NULL::DOUBLE"
        as_last_seen = [
            f"CASE WHEN is_seen OR NOT was_known THEN {name} ELSE was_{name} END AS {name}"
            for name in ("status", "bytes", "stamp", "width", "height")
        ]
        as_last_seen += [f"if(differs, {name}, coalesce({name}, was_{name})) AS {name}" for name in _OF_CONTENT]
        table = self._database.create_table_as(
            "baseline",
            f"""SELECT image, {", ".join(as_last_seen)},
                CASE WHEN is_seen THEN score ELSE {old_score.format("was_score")} END AS score,
                good_sha256, corrupted_since, damaged_since, unreadable_since, rot, is_disputed, is_other, copy_of,
                if(is_seen, starts_with(reason, '{MAY_BE_DAMAGED}'), was_is_doubtful) AS is_doubtful,
                coalesce(listed_by, if(is_disputed OR NOT is_seen, was_listed_by, NULL)) AS listed_by,
                was_accepted_sha256 AS accepted_sha256, was_accepted_payload AS accepted_payload,
                coalesce(origin, earlier_name, was_former_name) AS former_name,
                if(coalesce(origin, earlier_name) IS NULL, was_moved_in, {self._run.number}) AS moved_in,
                {is_keeper} AS is_keeper, {conflict} AS conflict
            FROM {self.present} LEFT JOIN ({waste}) USING (row) LEFT JOIN {self._renumbered} USING (row)
            UNION ALL BY NAME
            SELECT {", ".join(name for name in SCHEMA.names if name != "score")}, {old_score.format("score")} AS score
            FROM {self.absent}""",
        )
        return Baseline(table, self._run.scale)

    @property
    def _renumbered(self) -> str:
        """Write SQL for each `row` whose content had an `earlier_name`, where that name or its own is in use again.

        The findings call such files changed or new, but their owner's decisions must follow them.
        """
        return f"""(
            SELECT min(row) AS row, min(earlier_name) AS earlier_name
            FROM (SELECT row, sha256 FROM {self.present} WHERE differs OR NOT was_known) JOIN (
                SELECT image AS earlier_name, was_sha256 AS sha256 FROM {self.present} WHERE differs
                UNION ALL SELECT image, sha256 FROM {self.absent} WHERE is_removed
            ) USING (sha256) GROUP BY sha256 HAVING count(*) = 1
        )"""

    def _unmatched(self, seen: Table, was: Table, unlisted: Table, is_in_scope: Scope) -> Table:
        """Select the files that the baseline knows and this listing lacks.

        One `is_in_sight` if it would have been listed.
        """
        lacking = self._database.create_table_as("lacking", f"FROM {was} ANTI JOIN {seen} USING (image)")

        def mark_scope(rows: pa.Table) -> pa.Table:
            in_scope = mapped(is_in_scope, pa.bool_(), rows["image"], rows["listed_by"].is_valid())
            return rows.append_column("is_in_scope", in_scope)

        schema = mark_scope(lacking.schema.empty_table()).schema
        scoped = self._database.from_slices("scoped", schema, map(mark_scope, lacking.slices()))
        lacking.drop()
        unmatched = self._database.create_table_as(
            "unmatched",
            f"""SELECT *, is_in_scope AND NOT EXISTS (FROM {unlisted} WHERE starts_with(image, folder)) AS is_in_sight
            FROM {scoped}""",
        )
        scoped.drop()
        return unmatched

    def _moves(self, seen: Table, was: Table, unmatched: Table) -> Table:
        columns = "image, sha256, sketch, bytes, stamp"
        gone = self._database.create_table_as(
            "gone", f"SELECT {columns}, absent_since FROM {unmatched} WHERE is_in_sight"
        )
        arrived = self._database.create_table_as(
            "arrived",
            f"""SELECT {columns}, NULL::VARCHAR AS absent_since FROM {seen} ANTI JOIN {was} USING (image)
            WHERE {len(gone) > 0}""",
        )
        moves = find_moves(arrived, gone)
        gone.drop()
        arrived.drop()
        return moves

    def _changes(self, beside: str) -> Table:
        """Judge each file that differs from what is remembered of it."""
        database = self._database
        columns = ", ".join(f"{name}, was_{name}" for name in _OF_A_VERSION)
        differing = database.create_table_as("differing", f"SELECT image, {columns} FROM {beside} WHERE differs")
        zone_shifts = self._zone_shifts(beside) if len(differing) else []
        slices = map(partial(_judged, zone_shifts), differing.slices(size=_ROWS_PER_SLICE))
        judged = database.from_slices("changes", _CHANGES, slices)
        differing.drop()
        return judged

    def _zone_shifts(self, beside: str) -> list[int]:
        """Find by how many steps of a time zone the dates of unchanged files have moved, as on a copy to FAT."""
        shifts = self._database.fetch_rows(
            f"""SELECT DISTINCT round(shift / {changes.ZONE_STEP})::BIGINT AS steps
            FROM (SELECT stamp::HUGEINT - was_stamp AS shift FROM {beside} WHERE sha256 = was_sha256)
            WHERE abs(shift) <= {changes.WIDEST_ZONE_SHIFT} AND steps <> 0
                AND abs(shift - steps::HUGEINT * {changes.ZONE_STEP}) <= {changes.ZONE_SLACK}"""
        )
        return [shift["steps"] for shift in shifts]

    def _judge(self, beside: str, judged: Table, was: Table) -> Table:
        """Decide of each file whether it is corrupted, damaged, retagged or restored."""
        return self._database.create_table_as(
            "present",
            f"""WITH compared AS (
                SELECT *,
                    coalesce(change = '{Kind.RETAGGED}', false) AS is_tagging,
                    coalesce(was_is_disputed, false) AS was_disputed,
                    was_corrupted_since IS NOT NULL AND (was_rot IS NOT NULL OR NOT was_disputed) AS was_rotted,
                    CASE WHEN is_seen THEN status = 'damaged' ELSE was_damaged_since IS NOT NULL END AS is_damaged,
                    coalesce(sha256 = was_good_sha256, false) AS has_good_content,
                    -- What no manifest has checked in this run stays as it was.
                    CASE WHEN sha256 = was_accepted_sha256 THEN false
                        ELSE coalesce(is_mismatch, was_disputed AND NOT has_good_content)
                    END AS is_disputed,
                    has_good_content OR (was_disputed AND NOT was_rotted AND differs AND NOT is_disputed)
                        AS is_restored,
                    -- Putting right what was known to be wrong changes as few bytes as spoiling it did.
                    was_disputed OR (was_damaged_since IS NOT NULL AND NOT is_damaged) OR (
                        was_conflict <> 'accepted' AND sha256 IN (SELECT sha256 FROM {was} WHERE conflict IS NOT NULL)
                    ) AS is_repair
                FROM {beside} LEFT JOIN {judged} USING (image)
            ),
            judged AS (
                SELECT * EXCLUDE (is_tagging),
                    is_tagging AND NOT is_restored AS is_retagged,
                    CASE WHEN is_restored THEN NULL
                        WHEN was_rotted THEN coalesce(was_rot, $silently)
                        WHEN change = '{Kind.ROTTED}' AND is_repair IS NOT TRUE THEN change_why
                    END AS rot,
                    CASE WHEN rot IS NOT NULL OR is_disputed THEN coalesce(was_corrupted_since, $date) END
                        AS corrupted_since,
                    CASE WHEN is_damaged THEN coalesce(was_damaged_since, $date) END AS damaged_since,
                    CASE WHEN read_error IS NOT NULL THEN coalesce(was_unreadable_since, $date) END AS unreadable_since
                FROM compared
            )
            SELECT * REPLACE (
                    if(sketch IS NULL, was_sketch, NULL) AS was_sketch, if(tags IS NULL, was_tags, NULL) AS was_tags
                ),
                CASE WHEN corrupted_since IS NOT NULL OR (is_damaged AND NOT is_restored) THEN coalesce(
                    CASE WHEN is_disputed AND rot IS NULL THEN listed_sha256 END,
                    CASE WHEN NOT is_restored THEN was_good_sha256 END,
                    CASE WHEN differs AND NOT was_disputed AND NOT is_restored
                        AND (was_damaged_since IS NULL OR corrupted_since IS NOT NULL) THEN was_sha256 END
                ) END AS good_sha256
            FROM judged""",
            date=self._run.started.date().isoformat(),
            silently=SILENTLY,
        )


def _beside(seen: Table, was: Table, moves: Table) -> str:
    """Write SQL that puts each file beside what is remembered of it."""
    remembered = ", ".join(f"was.{name} AS was_{name}" for name in SCHEMA.names if name != "image")
    return f"""(
        SELECT seen.*, origin, was.image IS NOT NULL AS was_known, {remembered},
            is_seen AND was_known
                AND coalesce(seen.sha256 <> was.sha256, seen.bytes <> was.bytes OR seen.stamp <> was.stamp) AS differs
        FROM {seen} AS seen
        LEFT JOIN {moves} USING (image)
        LEFT JOIN {was} AS was ON was.image = coalesce(origin, seen.image)
    )"""


def _judged(zone_shifts: Collection[int], differing: pa.Table) -> pa.Table:
    def judge(row: Mapping[str, Any]) -> Change:
        return judge_change(_version(row, "was_"), _version(row, ""), zone_shifts)

    return from_rows(((row["image"], *judge(row)) for row in differing.to_pylist()), _CHANGES)


def _version(row: Mapping[str, Any], prefix: str) -> Version:
    size, stamp, status, sketch, tags = (row[prefix + name] for name in _OF_A_VERSION)
    return Version(row["image"], size, stamp, status, sketch, Tags.from_bytes(tags) if tags else None)
