"""The files that a run saw, beside the baseline.

Content that changes under an unchanged size and date is corrupted. The last good hash is then kept, and the finding
stands until that content is back or the user accepts the new one. What was not seen is neither removed nor fine: its
entry goes into the next baseline as it was.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa

from iqa_dask.audits.baseline import SCHEMA, Baseline
from iqa_dask.database.connection import Table
from iqa_dask.tables import mapped

IS_CONFLICT_ACCEPTED = "(was_conflict IS NOT DISTINCT FROM 'accepted' AND NOT differs)"
"""Of a row of `Comparison.present`."""


@dataclass(frozen=True)
class RunInfo:
    name: str
    started: datetime
    oldest_kept_run: str
    scale: str  # the identity of its grades


class Comparison:
    """`present` has each file that was listed, with what is remembered of it as `was_...`. `absent` has the rest of the
    baseline, where `is_removed` marks what has just gone."""

    def __init__(
        self, seen: Table, baseline: Baseline, unlisted: Table, is_in_scope: Callable[[str], bool] | None, run: RunInfo
    ) -> None:
        self._database = seen.database
        self._run = run
        self.has_same_scale = baseline.identity == run.scale
        unmatched = self._unmatched(seen, baseline.table, unlisted, is_in_scope or (lambda name: True))
        moves = self._moves(seen, baseline.table, unmatched)
        self.present = self._join_baseline(seen, baseline.table, moves)
        self.absent = self._database.create_table_as(
            "absent",
            f"""SELECT * REPLACE (coalesce(absent_since, if(is_in_sight, $run, NULL)) AS absent_since),
                is_in_sight AND absent_since IS NULL AS is_removed
            FROM {unmatched} AS unmatched ANTI JOIN {moves} ON unmatched.image = origin
            WHERE absent_since IS NULL OR absent_since >= $oldest""",
            run=run.name,
            oldest=run.oldest_kept_run,
        )
        for table in (seen, unmatched, moves):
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
        is_keeper, conflict = "NULL::BOOLEAN", "NULL::VARCHAR"
        if copies is not None:
            is_keeper = f"""image IN (SELECT copy_of FROM {copies}) OR (
                was_is_keeper AND was_absent_since IS NULL AND coalesce(corrupted_since, damaged_since) IS NULL
                AND row NOT IN (SELECT row FROM {copies} WHERE copy_of <> '')
            )"""
        if conflicts is not None:
            conflict = f"""CASE WHEN {IS_CONFLICT_ACCEPTED} THEN 'accepted'
                WHEN row IN (SELECT row FROM {conflicts}) THEN {self.conflict_since} END"""
        old_score = "{}" if self.has_same_scale else "NULL::DOUBLE"
        as_last_seen = ", ".join(
            f"CASE WHEN is_seen OR NOT was_known THEN {name} ELSE was_{name} END AS {name}"
            for name in ("status", "bytes", "stamp", "width", "height")
        )
        table = self._database.create_table_as(
            "baseline",
            f"""SELECT image, {as_last_seen},
                CASE WHEN sha256 IS NOT NULL OR differs THEN sha256 ELSE was_sha256 END AS sha256,
                CASE WHEN is_seen THEN score ELSE {old_score.format("was_score")} END AS score,
                good_sha256, corrupted_since, damaged_since, unreadable_since, NULL::VARCHAR AS absent_since,
                {is_keeper} AS is_keeper, {conflict} AS conflict
            FROM {self.present}
            UNION ALL BY NAME
            SELECT {", ".join(name for name in SCHEMA.names if name != "score")}, {old_score.format("score")} AS score
            FROM {self.absent}""",
        )
        return Baseline(table, self._run.scale)

    def _unmatched(self, seen: Table, was: Table, unlisted: Table, is_in_scope: Callable[[str], bool]) -> Table:
        """Select the files that the baseline knows and this listing lacks.

        One `is_in_sight` if it would have been listed.
        """
        lacking = self._database.create_table_as("lacking", f"FROM {was} ANTI JOIN {seen} USING (image)")

        def mark_scope(rows: pa.Table) -> pa.Table:
            return rows.append_column("is_in_scope", mapped(is_in_scope, pa.bool_(), rows["image"]))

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
        """Select each new `image` that is a file which has left its `origin`."""
        return self._database.create_table_as(
            "moves",
            rf"""WITH gone AS MATERIALIZED (FROM {unmatched} WHERE is_in_sight AND sha256 IS NOT NULL),
            arrived AS MATERIALIZED (
                SELECT image, sha256, bytes, stamp FROM {seen} ANTI JOIN {was} USING (image)
                WHERE sha256 IS NOT NULL AND EXISTS (FROM gone)
            ),
            -- Of equal files, each that left matches one that arrived.
            by_content AS MATERIALIZED (
                SELECT arrived.image, gone.image AS origin
                FROM (
                    SELECT *, row_number() OVER (PARTITION BY sha256 ORDER BY image) AS number FROM arrived
                ) AS arrived
                JOIN (
                    SELECT *, row_number() OVER (PARTITION BY sha256 ORDER BY absent_since NULLS FIRST, image) AS number
                    FROM gone
                ) AS gone USING (sha256, number)
            ),
            -- A move keeps the size and date, also of a file that rotted since it was last read. Dates in whole
            -- seconds can agree by chance, so then the file's name must too.
            by_fingerprint AS (
                SELECT arrived.image, gone.image AS origin
                FROM (
                    FROM arrived ANTI JOIN by_content USING (image)
                    QUALIFY count(*) OVER (PARTITION BY bytes, stamp) = 1
                ) AS arrived
                JOIN (
                    FROM gone ANTI JOIN by_content ON gone.image = origin
                    QUALIFY count(*) OVER (PARTITION BY bytes, stamp) = 1
                ) AS gone USING (bytes, stamp)
                WHERE stamp % 1000000000 <> 0
                    OR regexp_extract(arrived.image, '[^/]*$') = regexp_extract(gone.image, '[^/]*$')
            )
            FROM by_content UNION ALL FROM by_fingerprint""",
        )

    def _join_baseline(self, seen: Table, was: Table, moves: Table) -> Table:
        """Put each file beside what is remembered of it, and judge whether it is corrupted, damaged or restored."""
        remembered = ", ".join(f"was.{name} AS was_{name}" for name in SCHEMA.names if name != "image")
        return self._database.create_table_as(
            "present",
            f"""WITH beside AS (
                SELECT seen.*, origin, was.image IS NOT NULL AS was_known, {remembered},
                    seen.bytes = was.bytes AND seen.stamp = was.stamp AS has_same_fingerprint
                FROM {seen} AS seen
                LEFT JOIN {moves} USING (image)
                LEFT JOIN {was} AS was ON was.image = coalesce(origin, seen.image)
            ),
            compared AS (
                SELECT *,
                    is_seen AND was_known AND coalesce(sha256 <> was_sha256, NOT has_same_fingerprint) AS differs,
                    coalesce(sha256 = was_good_sha256, false) AS is_restored,
                    CASE WHEN is_seen THEN status = 'damaged' ELSE was_damaged_since IS NOT NULL END AS is_damaged
                FROM beside
            ),
            judged AS (
                SELECT *,
                    CASE WHEN is_restored THEN NULL
                        WHEN was_corrupted_since IS NOT NULL THEN was_corrupted_since
                        -- A damaged file that becomes whole has been repaired, whatever its size and date.
                        WHEN differs AND has_same_fingerprint AND (is_damaged OR was_damaged_since IS NULL) THEN $date
                    END AS corrupted_since,
                    CASE WHEN is_damaged THEN coalesce(was_damaged_since, $date) END AS damaged_since,
                    CASE WHEN read_error IS NOT NULL THEN coalesce(was_unreadable_since, $date) END AS unreadable_since
                FROM compared
            )
            SELECT *,
                CASE WHEN (corrupted_since IS NOT NULL OR is_damaged) AND NOT is_restored THEN coalesce(
                    was_good_sha256,
                    CASE WHEN differs AND (was_damaged_since IS NULL OR corrupted_since IS NOT NULL) THEN was_sha256 END
                ) END AS good_sha256
            FROM judged""",
            date=self._run.started.date().isoformat(),
        )
