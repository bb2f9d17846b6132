"""Every finding, declared once.

The counts of `summary.json`, the names that `list` and `--fail-on` take, the sentences and tables of the report, and
the manual's tables all follow from `FINDINGS`. A finding's count is the number of rows that its `find` gives.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from iqa_dask.audits.comparison import IS_CONFLICT_ACCEPTED, Comparison
from iqa_dask.database.connection import Table
from iqa_dask.results.columns import STATUSES
from iqa_dask.results.rows import ScoredRows

WORSE_BY_POINTS = 5.0  # of 100
WORSE_BY_PIXEL_RATIO = 2.0
MIN_FILES_TO_VANISH = 2  # of a folder


@dataclass(frozen=True)
class Evidence:
    """What findings are found in."""

    rows: ScoredRows
    files: Comparison
    masters: Comparison
    duplicates: Table
    conflicts: Table
    is_outage: bool


@dataclass(frozen=True)
class Query:
    """`source` is SQL for the rows that have a finding, with `image` and `score`. The next fields are SQL on it."""

    source: str
    detail: str = "''"
    since: str = "NULL"
    keeper: str = "NULL"
    order: str = "image"
    is_master: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    name: str
    meaning: str
    find: Callable[[Evidence], Iterator[Query]]
    ends_when: str = ""  # for one that stands in every run until then; the others tell what has just changed
    # What the report says of it: a count with one of the two subjects, and then the predicate. That may have
    # `{share}` of all images, and `{how_new}` from the finding `newly_NAME`. Equal sentences add their counts.
    subjects: tuple[str, str] = ("", "")
    predicate: str = ""
    section: Literal["standing", "changes"] | None = None  # the report's table that lists it, if it has no other
    is_in_digest: bool = False  # the line that starts "Since the last audit"
    needs_baseline: bool = False  # a first audit does not look for it
    needs_grades: bool = False  # a limit on it needs a scale of quality
    is_waste: bool = False  # people delete these, so `list` checks each against its keeper again
    is_one_star: bool = False  # in a sidecar
    # For one that `accept` ends: SQL that is true while it holds, on its row `found` and on `{baseline}`.
    holds_while: str = ""

    @property
    def stands(self) -> bool:
        return bool(self.ends_when)


def _vanished(evidence: Evidence) -> Iterator[Query]:
    """Find the topmost folders of which every file has gone, as when a disk is not mounted."""
    files, database = evidence.files, evidence.rows.database
    if not database.fetch_value(f"SELECT count(absent_since) FROM {files.absent}"):
        return
    database.execute(
        """CREATE OR REPLACE MACRO folders_of(path) AS list_transform(
            range(1, len(string_split(path, '/'))),
            lambda depth: array_to_string(string_split(path, '/')[:depth], '/') || '/'
        )"""
    )
    yield Query(
        f"""(
            WITH remaining AS (
                SELECT image FROM {files.present}
                UNION ALL SELECT image FROM {files.absent} WHERE absent_since IS NULL
            ),
            inhabited AS (
                SELECT DISTINCT unnest(folders_of(parent)) AS folder
                FROM (SELECT DISTINCT regexp_replace(image, '[^/]*$', '') AS parent FROM remaining)
            ),
            emptied AS (
                SELECT folder, count(*) AS files, max(absent_since) AS run
                FROM (
                    SELECT unnest(folders_of(image)) AS folder, absent_since
                    FROM {files.absent} WHERE absent_since IS NOT NULL
                ) ANTI JOIN inhabited USING (folder)
                GROUP BY folder HAVING files >= {MIN_FILES_TO_VANISH}
            )
            SELECT folder AS image, NULL AS score, files, run FROM emptied
            WHERE regexp_replace(folder, '[^/]*/$', '') NOT IN (SELECT folder FROM emptied)
        )""",
        detail="format('All its {:,} files have gone; mount or restore it, or accept it.', files)",
        since=r"regexp_replace(run, '^\d+-(\d{4})(\d\d)(\d\d).*', '\1-\2-\3')",  # the date in the run's name
    )


def _corrupted(evidence: Evidence, only_new: bool = False) -> Iterator[Query]:
    """Find corruption, which stands also for a file that is out of this run's sight, or has gone."""
    for comparison, is_master in ((evidence.files, False), (evidence.masters, True)):
        yield Query(
            f"""(
                SELECT image, score, good_sha256, corrupted_since, was_corrupted_since IS NULL AS is_new
                FROM {comparison.present} WHERE corrupted_since IS NOT NULL
                UNION ALL
                SELECT image, score, good_sha256, corrupted_since, false
                FROM {comparison.absent} WHERE corrupted_since IS NOT NULL
            ) LEFT JOIN {comparison.intact_copies} USING (good_sha256) {"WHERE is_new" if only_new else ""}""",
            detail="""$content || ' changed, but its size and date did not; restore it from '
                || coalesce('the intact copy ' || intact_copy, 'a backup') || ', or accept it.'""",
            since="corrupted_since",
            is_master=is_master,
            parameters={"content": "The master's content" if is_master else "The content"},
        )


def _conflicting(evidence: Evidence) -> Iterator[Query]:
    yield Query(
        f"{evidence.files.present} JOIN {evidence.conflicts} USING (row) WHERE NOT {IS_CONFLICT_ACCEPTED}",
        detail="""'It differs from ' || other || ' in ' || why
            || ', so one has probably rotted; check both against a backup, and replace the bad one.'""",
        since=evidence.files.conflict_since,
    )


def _unreadable(evidence: Evidence, only_new: bool = False) -> Iterator[Query]:
    if evidence.is_outage:  # then no file is to blame
        return
    condition = "read_error IS NOT NULL" + (" AND was_unreadable_since IS NULL" if only_new else "")
    yield Query(f"{evidence.files.present} WHERE {condition}", detail="read_error", since="unreadable_since")


def _damaged(evidence: Evidence, only_new: bool = False) -> Iterator[Query]:
    files = evidence.files
    condition = "status = 'damaged'" + (" AND was_damaged_since IS NULL" if only_new else "")
    yield Query(
        f"{files.present} LEFT JOIN {files.intact_copies} USING (good_sha256) WHERE {condition}",
        detail="reason || coalesce(' ' || intact_copy || ' is an intact copy.', '')",
        since="damaged_since",
    )


def _worse(evidence: Evidence) -> Iterator[Query]:
    is_lower = f"$comparable AND score <= was_score - {WORSE_BY_POINTS}"
    is_smaller = f"width::DOUBLE * height * {WORSE_BY_PIXEL_RATIO} <= was_width::DOUBLE * was_height"
    is_graded = evidence.rows.plan.grading.threshold is not None
    yield Query(
        f"{evidence.files.present} WHERE differs AND NOT is_restored AND (({is_lower}) OR {is_smaller})",
        detail="""concat_ws('; ',
            CASE WHEN $comparable AND score < was_score
                THEN format('score {:.0f} became {:.0f}', was_score, score) END,
            CASE WHEN width <> was_width OR height <> was_height
                THEN format('{} x {} became {} x {}', was_width, was_height, width, height) END
        )""",
        parameters={"comparable": is_graded and evidence.files.has_same_scale},
    )


def _removed(evidence: Evidence) -> Iterator[Query]:
    yield Query(f"{evidence.files.absent} WHERE is_removed")


def _restored(evidence: Evidence) -> Iterator[Query]:
    yield Query(f"{evidence.files.present} WHERE is_restored")
    yield Query(f"{evidence.masters.present} WHERE is_restored", is_master=True)


def _poor(evidence: Evidence) -> Iterator[Query]:
    yield Query(f"{evidence.rows.select('image', 'poor', 'causes', score='grade')} WHERE poor", detail="causes")


def _files_where(condition: str, evidence: Evidence, detail: str = "''") -> Iterator[Query]:
    yield Query(f"{evidence.files.present} WHERE {condition}", detail)


def _with_status(status: str, evidence: Evidence) -> Iterator[Query]:
    rows = evidence.rows.select("row", "image", "status", "reason", score="grade")
    yield Query(f"{rows} WHERE status = $status", detail="reason", order="row", parameters={"status": status})


def _copies_where(condition: str, evidence: Evidence) -> Iterator[Query]:
    source = f"{evidence.duplicates} WHERE copy_of <> '' AND {condition}"
    yield Query(source, detail="why || '; keep ' || copy_of", keeper="copy_of")


def _of_status(status: str) -> Finding:
    # A partial row has some scores, and the report has its own words for a storage that fails.
    has_sentence = status not in ("partial", "unavailable")
    return Finding(
        status,
        STATUSES[status][0],
        partial(_with_status, status),
        ends_when="The cause is gone",
        subjects=("other file", "other files"),
        predicate="could not be scored." if has_sentence else "",
    )


_IS_STILL_CORRUPTED = "found.image IN (SELECT image FROM {baseline} WHERE corrupted_since IS NOT NULL)"

# The gravest first.
FINDINGS = (
    Finding(
        "vanished",
        "Every file of a folder has gone, as when its disk is not mounted",
        _vanished,
        ends_when="They are back, it is accepted, or its history runs out",
        subjects=("whole folder has", "whole folders have"),
        predicate="vanished. Is a disk not mounted?",
        section="standing",
        holds_while=f"""{MIN_FILES_TO_VANISH} <= (
            SELECT count(*) FROM {{baseline}} AS file
            WHERE absent_since IS NOT NULL AND starts_with(file.image, found.image)
        )""",
    ),
    Finding(
        "corrupted",
        "A file or a master has other content under an unchanged size and date",
        _corrupted,
        ends_when="The last good content is back, or it is accepted",
        subjects=("file is", "files are"),
        predicate="corrupted (changed under an unchanged size and date){how_new}.",
        section="standing",
        is_one_star=True,
        holds_while=_IS_STILL_CORRUPTED,
    ),
    Finding(
        "newly_corrupted",
        "It was not corrupted before",
        partial(_corrupted, only_new=True),
        holds_while=_IS_STILL_CORRUPTED,
    ),
    Finding(
        "conflicting",
        "[It and another file](duplicates.md#twins-that-disagree) differ in a few bytes, so one has probably rotted",
        _conflicting,
        ends_when="One is replaced or deleted, or it is accepted",
        subjects=("file has", "files have"),
        predicate="a twin that differs in a few bytes, so one of the two has probably rotted.",
        section="standing",
        holds_while="found.image IN (SELECT image FROM {baseline} WHERE conflict <> 'accepted')",
    ),
    Finding(
        "unreadable",
        "The storage [fails on this file](reliability.md#what-exit-0-promises), and not on its neighbours",
        _unreadable,
        ends_when="It can be read",
        subjects=("file", "files"),
        predicate="cannot be read, though others can{how_new}.",
        section="standing",
    ),
    Finding("newly_unreadable", "It could be read before", partial(_unreadable, only_new=True)),
    Finding(
        "damaged",
        STATUSES["damaged"][0],
        _damaged,
        ends_when="It is whole again",
        subjects=("file is", "files are"),
        predicate="damaged{how_new}.",
        is_one_star=True,
    ),
    Finding("newly_damaged", "It was not damaged before", partial(_damaged, only_new=True), section="changes"),
    Finding(
        "worse",
        "Changed, and now 5 points lower or with at most half the pixels",
        _worse,
        subjects=("image was", "images were"),
        predicate="replaced by a worse version.",
        section="changes",
        needs_baseline=True,
        needs_grades=True,
    ),
    Finding(
        "new",
        "The last audit did not have it",
        partial(_files_where, "NOT was_known"),
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "changed",
        "Other content under the same name; a new date alone is no change",
        partial(_files_where, "differs AND NOT is_restored"),
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "moved",
        "The same file under another name",
        partial(_files_where, "origin IS NOT NULL", detail="'from ' || origin"),
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "removed",
        "The last audit had it, and it has gone",
        _removed,
        subjects=("file has", "files have"),
        predicate="gone since the last audit.",
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "returned",
        "It was removed and is back. It is compared with its last good state.",
        partial(_files_where, "origin IS NULL AND was_absent_since IS NOT NULL"),
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "restored",
        "A corrupted or damaged file has its last good content again",
        _restored,
        section="changes",
        is_in_digest=True,
    ),
    Finding(
        "poor",
        "[A photograph](photographs.md) below 40, or [a copy](copies.md#which-copies-are-poor) below 50; "
        "`--poor-below` moves it",
        _poor,
        ends_when="The file changes",
        subjects=("image looks", "images look"),
        predicate="poor ({share:.1%}).",
        needs_grades=True,
        is_one_star=True,
    ),
    *(_of_status(status) for status in STATUSES if status not in ("ok", "damaged")),
    # A copy with the same bytes as another is a duplicate, even if both are near copies of their keeper.
    Finding(
        "duplicate",
        "[A copy](duplicates.md) with the same bytes as another file",
        partial(_copies_where, "has_twin"),
        ends_when="It is deleted",
        subjects=("exact duplicate", "exact duplicates"),
        is_waste=True,
        is_one_star=True,
    ),
    Finding(
        "near_duplicate",
        "A copy with other bytes, whose keeper is shown to hold all that it holds",
        partial(_copies_where, "NOT has_twin"),
        ends_when="It is deleted",
        subjects=("near duplicate", "near duplicates"),
        is_waste=True,
        is_one_star=True,
    ),
)

BY_NAME = {finding.name: finding for finding in FINDINGS}
