"""Every finding, declared once.

The counts of `summary.json`, the names that `list` and `--fail-on` take, the sentences and tables of the report, and
the manual's tables all follow from `FINDINGS`. A finding's count is the number of rows that its `find` gives.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from iqa_dask.audits.changes import SILENTLY
from iqa_dask.audits.comparison import IS_CONFLICT_ACCEPTED, Comparison
from iqa_dask.audits.fixity.guard import Fixity
from iqa_dask.audits.kinship import Kinship
from iqa_dask.audits.losses import MIN_FILES_TO_VANISH, vanished
from iqa_dask.results.columns import STATUSES
from iqa_dask.results.rows import ScoredRows

WORSE_BY_POINTS = 5.0  # of 100
WORSE_BY_PIXEL_RATIO = 2.0
_IS_CHANGED = "differs AND NOT is_restored AND NOT is_retagged"


@dataclass(frozen=True)
class Evidence:
    """What findings are found in."""

    rows: ScoredRows
    files: Comparison
    masters: Comparison
    kinship: Kinship
    fixity: Fixity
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
    is_alarm: bool = False  # data may be lost, so the recommended limits have it
    is_waste: bool = False  # people delete these, so `list` checks each against its keeper again
    is_advice: bool = False  # it ends when the owner keeps the file
    is_one_star: bool = False  # in a sidecar
    # For one that `accept` ends: SQL that is true while it holds, on its row `found` and on `{baseline}`.
    holds_while: str = ""

    @property
    def stands(self) -> bool:
        return bool(self.ends_when)


def _vanished(evidence: Evidence) -> Iterator[Query]:
    files = evidence.files
    if evidence.rows.database.fetch_value(f"SELECT count(absent_since) FROM {files.absent}"):
        yield Query(
            vanished(files.present, files.absent),
            detail="""if("left" = 0, format('All its {:,} files have gone', lost),
                format('{:,} of its files have gone, and it has {:,}', lost, "left")
            ) || '; mount or restore it, or accept it.'""",
            since=r"regexp_replace(run, '^\d+-(\d{4})(\d\d)(\d\d).*', '\1-\2-\3')",  # the date in the run's name
        )


def _corrupted(evidence: Evidence, only_new: bool = False) -> Iterator[Query]:
    """Find corruption, which stands also for a file that is out of this run's sight, or has gone."""
    columns = "image, score, good_sha256, corrupted_since, rot, is_disputed"
    for comparison, is_master in ((evidence.files, False), (evidence.masters, True)):
        yield Query(
            f"""(
                SELECT {columns}, coalesce(listed_by, was_listed_by) AS listed_by, was_corrupted_since IS NULL AS is_new
                FROM {comparison.present} WHERE corrupted_since IS NOT NULL
                UNION ALL
                SELECT {columns}, listed_by, false FROM {comparison.absent} WHERE corrupted_since IS NOT NULL
            ) LEFT JOIN {comparison.intact_copies} USING (good_sha256) {"WHERE is_new" if only_new else ""}""",
            detail="""$content || ' ' || concat_ws(', and it ',
                coalesce(rot, if(is_disputed, NULL, $silently)),
                if(is_disputed, 'does not have the checksum in ' || listed_by, NULL)
            ) || '; restore it from ' || coalesce('the intact copy ' || intact_copy, 'a backup')
            || ', or accept it.'""",
            since="corrupted_since",
            is_master=is_master,
            parameters={"content": "The master's content" if is_master else "The content", "silently": SILENTLY},
        )


def _invalid_bag(evidence: Evidence) -> Iterator[Query]:
    if (bags := evidence.fixity.invalid_bags) is not None:
        yield Query(str(bags), detail="fault || '; restore the bag, or make it again.'")


def _missing(evidence: Evidence) -> Iterator[Query]:
    yield from _with_status("missing", evidence)
    if (absent := evidence.fixity.absent) is not None:
        detail = "manifest || ' lists it, and it is not there; restore it, or take it off that list.'"
        yield Query(f"(SELECT *, NULL AS score FROM {absent})", detail)


def _lost(evidence: Evidence) -> Iterator[Query]:
    files = evidence.files
    still_here = f"SELECT sha256 FROM {files.present} WHERE sha256 IS NOT NULL AND is_seen AND read_error IS NULL"
    # An empty file or a broken link had nothing to lose.
    had_content = "is_removed AND copy_of IS NULL AND dismissed IS NULL AND bytes > 0"
    yield Query(f"{files.absent} WHERE {had_content} AND (sha256 IN ({still_here})) IS NOT TRUE")


def _conflicting(evidence: Evidence) -> Iterator[Query]:
    yield Query(
        f"{evidence.files.present} JOIN {evidence.kinship.conflicts} USING (row) WHERE NOT {IS_CONFLICT_ACCEPTED}",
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
    is_unread = "status = 'unsupported' AND was_status IN ('ok', 'partial')"
    # Only a recording has a sketch. A document or a sidecar may well shrink, though not to nothing.
    is_shorter = "is_other AND was_bytes > 0 AND (bytes = 0 OR (sketch IS NOT NULL AND 2 * bytes <= was_bytes))"
    is_worse = " OR ".join(f"({one})" for one in (is_lower, is_smaller, is_unread, is_shorter, "lost <> ''"))
    is_graded = evidence.rows.plan.grading.threshold is not None
    yield Query(
        f"{evidence.files.present} WHERE {_IS_CHANGED} AND ({is_worse})",
        detail=f"""concat_ws('; ',
            CASE WHEN $comparable AND score < was_score - 0.5
                THEN format('score {{:.0f}} became {{:.0f}}', was_score, score) END,
            CASE WHEN width <> was_width OR height <> was_height
                THEN format('{{}} x {{}} became {{}} x {{}}', was_width, was_height, width, height) END,
            CASE WHEN {is_unread} THEN 'it can no longer be read as an image' END,
            CASE WHEN {is_shorter} THEN format('{{:,}} bytes became {{:,}}', was_bytes, bytes) END,
            'it has lost its ' || nullif(lost, '')
        )""",
        parameters={"comparable": is_graded and evidence.files.has_same_scale},
    )


def _removed(evidence: Evidence) -> Iterator[Query]:
    yield Query(f"{evidence.files.absent} WHERE is_removed AND dismissed IS DISTINCT FROM 'quarantined'")


def _quarantined(evidence: Evidence) -> Iterator[Query]:
    yield Query(f"{evidence.files.absent} WHERE is_removed AND dismissed = 'quarantined'")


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
    source = f"{evidence.kinship.duplicates} WHERE copy_of <> '' AND {condition}"
    yield Query(source, detail="why || '; keep ' || copy_of", keeper="copy_of")


def _outdone(evidence: Evidence) -> Iterator[Query]:
    yield Query(
        f"{evidence.kinship.bursts} WHERE outdone_by <> ''", detail="why || ' in ' || outdone_by", keeper="outdone_by"
    )


def _overlap(evidence: Evidence) -> Iterator[Query]:
    if overlap := evidence.kinship.overlap:
        yield Query(str(overlap.table), detail="detail")


def _of_status(status: str) -> Finding:
    # A partial row has some scores, and the report has its own words for a storage that fails.
    has_sentence = status not in ("partial", "unavailable")
    return Finding(
        status,
        STATUSES[status][0],
        partial(_with_status, status),
        ends_when="The cause is gone",
        subjects=("image", "images"),
        predicate="could not be scored; see the reasons." if has_sentence else "",
    )


_IS_STILL_CORRUPTED = "found.image IN (SELECT image FROM {baseline} WHERE corrupted_since IS NOT NULL)"
_IS_STILL_DAMAGED = "found.image IN (SELECT image FROM {baseline} WHERE damaged_since IS NOT NULL)"

# The gravest first.
FINDINGS = (
    Finding(
        "vanished",
        "Most of a folder or of the archive [has gone](#losses), as when a disk is not mounted",
        _vanished,
        ends_when="They are back, it is accepted, or its history runs out",
        subjects=("folder has", "folders have"),
        predicate="vanished, or mostly so. Is a disk not mounted?",
        section="standing",
        is_alarm=True,
        # An earlier release did not mark the files with their folder.
        holds_while=f"""{MIN_FILES_TO_VANISH} <= (
            SELECT count(*) FROM {{baseline}} AS file WHERE absent_since IS NOT NULL
                AND coalesce(vanished_with = found.image, copy_of IS NULL AND starts_with(file.image, found.image))
        )""",
    ),
    Finding(
        "corrupted",
        "A file or a master [has rotted](#tagging-edits-and-rot), or lacks [its listed checksum](fixity.md)",
        _corrupted,
        ends_when="The last good content is back, or it is accepted",
        subjects=("file is", "files are"),
        predicate="corrupted{how_new}.",
        is_alarm=True,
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
        is_alarm=True,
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
        is_alarm=True,
    ),
    Finding("newly_unreadable", "It could be read before", partial(_unreadable, only_new=True)),
    Finding(
        "missing",
        "A manifest lists it or a link leads to it, and there is no such file",
        _missing,
        ends_when="It is there, or is no longer listed",
        subjects=("listed file is", "listed files are"),
        predicate="missing.",
        section="standing",
        is_alarm=True,
    ),
    Finding(
        "invalid_bag",
        "[A BagIt bag](fixity.md#bags) is malformed, or holds a file that it does not list",
        _invalid_bag,
        ends_when="It is valid again",
        subjects=("bag is", "bags are"),
        predicate="invalid.",
        section="standing",
        is_alarm=True,
    ),
    Finding(
        "damaged",
        STATUSES["damaged"][0],
        _damaged,
        ends_when="It is whole again, or a doubtful one is accepted",
        subjects=("file is", "files are"),
        predicate="damaged{how_new}.",
        is_one_star=True,
        holds_while=_IS_STILL_DAMAGED,
    ),
    Finding(
        "newly_damaged",
        "It was not damaged before",
        partial(_damaged, only_new=True),
        section="changes",
        is_alarm=True,
        holds_while=_IS_STILL_DAMAGED,
    ),
    Finding(
        "worse",
        "Changed, and now 5 points lower, with at most half the pixels, no image, or without its capture time, GPS or "
        "caption. Another file is worse when it is empty, and a video or recording also at half its length.",
        _worse,
        subjects=("file was", "files were"),
        predicate="replaced by a worse version.",
        section="changes",
        needs_baseline=True,
        needs_grades=True,
        is_alarm=True,
    ),
    Finding(
        "lost",
        "It was removed, though it was not waste and no other file has its bytes",
        _lost,
        subjects=("file has", "files have"),
        predicate="gone since the last audit, and left no copy.",
        section="changes",
        needs_baseline=True,
        is_alarm=True,
        holds_while="found.image IN (SELECT image FROM {baseline})",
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
        partial(_files_where, _IS_CHANGED),
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "retagged",
        "[Only its metadata changed](#tagging-edits-and-rot), as a photo manager changes it",
        partial(_files_where, "is_retagged", detail="change_why"),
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
        section="changes",
        is_in_digest=True,
        needs_baseline=True,
    ),
    Finding(
        "quarantined",
        "[`quarantine`](acting.md#quarantine) has moved it out of the archive",
        _quarantined,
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
        ends_when="The file changes, or is kept",
        is_advice=True,
        subjects=("image looks", "images look"),
        predicate="poor ({share:.1%}).",
        needs_grades=True,
        is_one_star=True,
    ),
    Finding(
        "rejected",
        "Its owner [marked it so](acting.md#decisions)",
        lambda evidence: iter(()),  # decisions add it, whenever they are applied
        ends_when="It goes, its picture changes, or the mark is cleared",
        subjects=("file is", "files are"),
        predicate="rejected, and still in the archive.",
        is_one_star=True,
    ),
    Finding(
        "outdone",
        "Another frame of [its burst](similarity.md#bursts) is clearly sharper. That is advice: it is no waste.",
        _outdone,
        ends_when="Either frame goes, or it is kept",
        is_advice=True,
        subjects=("frame is", "frames are"),
        predicate="outdone by a sharper one of the same burst.",
    ),
    Finding(
        "overlap",
        "[The corpus of `--against`](similarity.md#overlap) has this picture, or a copy or crop of it",
        _overlap,
        ends_when="Either corpus drops it",
        subjects=("image is", "images are"),
        predicate="also in the other corpus, whole or as a copy or crop.",
        section="standing",
    ),
    *(_of_status(status) for status in STATUSES if status not in ("ok", "damaged", "missing")),
    # A copy with the same bytes as another is a duplicate, even if both are near copies of their keeper.
    Finding(
        "duplicate",
        "[A copy](duplicates.md) with the same bytes as another file",
        partial(_copies_where, "has_twin"),
        ends_when="It is deleted, or kept",
        subjects=("exact duplicate", "exact duplicates"),
        is_waste=True,
        is_advice=True,
        is_one_star=True,
    ),
    Finding(
        "near_duplicate",
        "A copy with other bytes, whose keeper is shown to hold all that it holds",
        partial(_copies_where, "NOT has_twin"),
        ends_when="It is deleted, or kept",
        subjects=("near duplicate", "near duplicates"),
        is_waste=True,
        is_advice=True,
        is_one_star=True,
    ),
)

BY_NAME = {finding.name: finding for finding in FINDINGS}
RECOMMENDED_LIMITS = ",".join(f"{finding.name}>0" for finding in FINDINGS if finding.is_alarm)
