"""Frames from a tripod are so alike that they form a group of related files too. Both must advise the same."""

from iqa_dask.audits.duplicates.candidates import IS_UNDEVELOPED, SHOT
from iqa_dask.database.connection import Table


def with_best_frames(duplicates: Table, bursts: Table) -> Table:
    """Let the best frame head each group whose head it has outdone. What is waste, and of which file, stays.

    A burst has only the JPEG of a shot, and a group prefers its RAW file, so they are matched by the shot.
    """
    database = duplicates.database
    if not len(bursts):
        return duplicates
    successions = database.create_table_as(
        "successions",
        f"""WITH members AS (
            SELECT "group", row, image, kind, keep, {SHOT} AS shot, {IS_UNDEVELOPED} AS is_undeveloped
            FROM {duplicates} WHERE copy_of = ''
        ),
        outdone AS (SELECT row, {SHOT} AS shot, outdone_by FROM {bursts} WHERE outdone_by <> '')
        SELECT head."group", head.kind AS group_kind, arg_min(heir.row, (NOT heir.is_undeveloped, heir.row)) AS best
        FROM members AS head
        JOIN outdone AS frame ON frame.shot = head.shot AND (frame.row = head.row OR head.is_undeveloped)
        JOIN members AS best ON best."group" = head."group" AND best.image = frame.outdone_by
        JOIN members AS heir ON heir."group" = head."group" AND heir.shot = best.shot
            AND (heir.row = best.row OR heir.is_undeveloped)
        WHERE head.keep GROUP BY ALL""",
    )
    if not len(successions):
        return duplicates
    return database.create_table_as(
        "duplicates",
        f"""SELECT member.* REPLACE (
            coalesce(row = best, keep) AS keep,
            CASE WHEN row = best THEN group_kind WHEN keep AND best IS NOT NULL THEN 'related' ELSE kind END AS kind,
            CASE WHEN row = best THEN 'it is the best frame of its burst'
                WHEN keep AND best IS NOT NULL THEN 'it is another frame of that burst' ELSE why
            END AS why
        )
        FROM {duplicates} AS member LEFT JOIN {successions} USING ("group")
        ORDER BY "group", row IS DISTINCT FROM best, member.rowid""",
    )
