"""Frames from a tripod are so alike that they form a group of related files too. Both must advise the same."""

from iqa_dask.database.connection import Table


def with_best_frames(duplicates: Table, bursts: Table) -> Table:
    """Let the best frame head each group whose head it has outdone. What is waste, and of which file, stays."""
    database = duplicates.database
    if not len(bursts):
        return duplicates
    successions = database.create_table_as(
        "successions",
        f"""SELECT head."group", head.kind AS group_kind, best.row AS best
        FROM {duplicates} AS head JOIN {bursts} AS frame USING (row)
        JOIN {duplicates} AS best ON best."group" = head."group" AND best.image = frame.outdone_by
        WHERE head.keep""",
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
