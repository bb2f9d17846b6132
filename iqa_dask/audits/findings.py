"""An audit's findings: those that stand, and what has changed since the last one."""

import pyarrow as pa

from iqa_dask.audits.comparison import Comparison
from iqa_dask.results.grades import Grades
from iqa_dask.results.limits import STATUSES
from iqa_dask.storage.database import Database, Table
from iqa_dask.tables import TEXT

STANDING = ("vanished", "corrupted", "unreadable")
"""Beside those of a status, and `poor`."""
CHANGES = (
    "newly_corrupted",
    "newly_damaged",
    "newly_unreadable",
    "worse",
    "changed",
    "removed",
    "restored",
    "returned",
    "moved",
    "new",
)
COPIES = ("duplicate", "near_duplicate")
NAMES = (*COPIES, "poor", *STANDING, *(status for status in STATUSES if status != "ok"), *CHANGES)
IN_CSV = pa.schema({"finding": TEXT, "image": TEXT, "score": pa.float64(), "detail": TEXT, "since": TEXT})
SCHEMA = IN_CSV.append(pa.field("keeper", TEXT)).append(pa.field("is_master", pa.bool_()))
WORSE_BY, SMALLER_BY = 5.0, 2.0  # points of 100; times the pixels
_FEWEST_TO_VANISH = 2  # files of a folder

_FOLDERS_OF = r"""
CREATE OR REPLACE MACRO folders_of(path) AS list_transform(
    range(1, len(string_split(path, '/'))), lambda depth: array_to_string(string_split(path, '/')[:depth], '/') || '/'
)"""


class Findings:
    """`table` has one row for each. A file can have several, such as `changed` and `worse`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.table = database.create("findings", SCHEMA)

    def counts(self) -> dict[str, int]:
        found = self._database.rows(f"SELECT finding, count(*) AS count FROM {self.table} GROUP BY finding")
        return {one["finding"]: one["count"] for one in found}

    def add_corruption(self, comparison: Comparison, of_masters: bool = False) -> None:
        """It stands also for a file that is out of this run's sight, or has gone."""
        cause = "The master's content" if of_masters else "The content"
        for kind, condition in (("corrupted", "true"), ("newly_corrupted", "is_new")):
            self._add(
                kind,
                f"""(
                    SELECT image, score, good_sha256, corrupted_since, was_corrupted_since IS NULL AS is_new
                    FROM {comparison.present} WHERE corrupted_since IS NOT NULL
                    UNION ALL
                    SELECT image, score, good_sha256, corrupted_since, false
                    FROM {comparison.absent} WHERE corrupted_since IS NOT NULL
                ) LEFT JOIN {_intact_copies(comparison)} USING (good_sha256) WHERE {condition}""",
                detail="$cause || ' changed, but its size and date did not; restore it from ' "
                "|| coalesce('the intact copy ' || intact_copy, 'a backup') || ', or accept it.'",
                since="corrupted_since",
                is_master=of_masters,
                cause=cause,
            )
        self._add("restored", f"{comparison.present} WHERE is_restored", is_master=of_masters)

    def add_failures(self, comparison: Comparison, grades: Grades, is_outage: bool) -> None:
        """Files without a full score. In an outage, no file is blamed for being unreadable."""
        present = comparison.present
        damaged = f"{present} LEFT JOIN {_intact_copies(comparison)} USING (good_sha256) WHERE status = 'damaged'"
        why = "reason || coalesce(' ' || intact_copy || ' is an intact copy.', '')"
        self._add("damaged", damaged, detail=why, since="damaged_since")
        self._add("newly_damaged", f"{damaged} AND was_damaged_since IS NULL", detail=why, since="damaged_since")
        if not is_outage:
            unreadable = f"{present} WHERE read_error IS NOT NULL"
            self._add("unreadable", unreadable, detail="read_error", since="unreadable_since")
            self._add(
                "newly_unreadable", f"{unreadable} AND was_unreadable_since IS NULL", "read_error", "unreadable_since"
            )
        self._database.run(
            f"""INSERT INTO {self.table} SELECT status, image, grade, reason, NULL, NULL, false FROM {grades.rows}
            WHERE status NOT IN ('ok', 'damaged') ORDER BY status, row"""
        )
        self._add("poor", f"(SELECT *, grade AS score FROM {grades.rows}) WHERE poor", detail="causes")

    def add_changes(self, comparison: Comparison, is_graded: bool) -> None:
        present = comparison.present
        changed = f"{present} WHERE differs AND NOT is_restored"
        is_lower = "$comparable AND score <= was_score - $worse_by"
        self._add(
            "worse",
            f"{changed} AND (({is_lower}) OR width::DOUBLE * height * $smaller_by <= was_width::DOUBLE * was_height)",
            detail="""concat_ws('; ',
                CASE WHEN $comparable AND score < was_score
                    THEN format('score {:.0f} became {:.0f}', was_score, score) END,
                CASE WHEN width <> was_width OR height <> was_height
                    THEN format('{} x {} became {} x {}', was_width, was_height, width, height) END
            )""",
            comparable=is_graded and comparison.has_same_scale,
            worse_by=WORSE_BY,
            smaller_by=SMALLER_BY,
        )
        self._add("changed", changed)
        self._add("removed", f"{comparison.absent} WHERE is_removed")
        self._add("returned", f"{present} WHERE origin IS NULL AND was_absent_since IS NOT NULL")
        self._add("moved", f"{present} WHERE origin IS NOT NULL", detail="'from ' || origin")
        self._add("new", f"{present} WHERE NOT was_known")

    def add_vanished(self, comparison: Comparison) -> None:
        """The topmost folders of which every file has gone, as when a disk is not mounted."""
        if not self._database.value(f"SELECT count(absent_since) FROM {comparison.absent}"):
            return
        self._database.run(_FOLDERS_OF)
        self._add(
            "vanished",
            rf"""(
                WITH remaining AS (
                    SELECT image FROM {comparison.present}
                    UNION ALL SELECT image FROM {comparison.absent} WHERE absent_since IS NULL
                ),
                inhabited AS (
                    SELECT DISTINCT unnest(folders_of(parent)) AS folder
                    FROM (SELECT DISTINCT regexp_replace(image, '[^/]*$', '') AS parent FROM remaining)
                ),
                emptied AS (
                    SELECT folder, count(*) AS files, max(absent_since) AS run
                    FROM (
                        SELECT unnest(folders_of(image)) AS folder, absent_since
                        FROM {comparison.absent} WHERE absent_since IS NOT NULL
                    ) ANTI JOIN inhabited USING (folder)
                    GROUP BY folder HAVING files >= $fewest
                )
                SELECT folder AS image, NULL AS score, files, run FROM emptied
                WHERE regexp_replace(folder, '[^/]*/$', '') NOT IN (SELECT folder FROM emptied)
            )""",
            detail="format('All its {:,} files have gone; mount or restore it, or accept it.', files)",
            since=r"regexp_replace(run, '^\d+-(\d{4})(\d\d)(\d\d).*', '\1-\2-\3')",
            fewest=_FEWEST_TO_VANISH,
        )

    def add_duplicates(self, duplicates: Table) -> None:
        """A copy with the same bytes as another is a `duplicate`, even if both are near copies of their keeper."""
        copies, detail = f"{duplicates} WHERE copy_of <> ''", "why || '; keep ' || copy_of"
        self._add("duplicate", f"{copies} AND has_twin", detail, keeper="copy_of")
        self._add("near_duplicate", f"{copies} AND NOT has_twin", detail, keeper="copy_of")

    def _add(
        self,
        kind: str,
        source: str,
        detail: str = "''",
        since: str = "NULL",
        keeper: str = "NULL",
        is_master: bool = False,
        **parameters: object,
    ) -> None:
        """`source` is SQL for rows with `image` and `score`."""
        self._database.run(
            f"""INSERT INTO {self.table} SELECT $kind, image, score, {detail}, {since}, {keeper}, $is_master
            FROM {source} ORDER BY image""",
            kind=kind,
            is_master=is_master,
            **parameters,
        )


def _intact_copies(comparison: Comparison) -> str:
    """For each content that some file has lost, a file that still has it."""
    present = comparison.present
    return f"""(
        SELECT sha256 AS good_sha256, min(image) AS intact_copy FROM {present}
        WHERE status <> 'damaged' AND corrupted_since IS NULL AND read_error IS NULL AND sha256 IN (
            SELECT good_sha256 FROM {present} WHERE good_sha256 IS NOT NULL
            UNION ALL SELECT good_sha256 FROM {comparison.absent} WHERE good_sha256 IS NOT NULL
        )
        GROUP BY sha256
    )"""
