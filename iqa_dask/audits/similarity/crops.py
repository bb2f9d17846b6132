"""Crops, borders and straightened copies. They join the groups of their sources as `related`, and are never waste."""

from iqa_dask.audits.duplicates.candidates import IS_UNDEVELOPED
from iqa_dask.audits.duplicates.index import clusters_of
from iqa_dask.audits.similarity.matching import Matcher, Pictures
from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows


def find_crops(rows: ScoredRows, reader: Reader, sound: Table, duplicates: Table, matcher: Matcher) -> Table:
    """List each `derived` row with its `source` row, the names of both, and the `transform` between them.

    `sound` has the files that are worth reading. Waste is left out, since its keeper stands for it.
    """
    chosen = f"""(
        SELECT row, coalesce(-"group", row) AS family
        FROM (SELECT row FROM {sound} WHERE NOT {IS_UNDEVELOPED}) LEFT JOIN {duplicates} USING (row)
        WHERE coalesce(copy_of, '') = ''
    )"""
    pictures = Pictures.of(rows, rows.select("row", *FILE_COLUMNS["image"]), reader, chosen)
    matches, _ = matcher.match(pictures, pictures, "crops")
    crops = rows.database.create_table_as(
        "crops",
        f"""SELECT derived.row AS derived, source.row AS source, derived.image AS derived_name,
            source.image AS source_name, transform
        FROM {matches} AS match
        JOIN {pictures.table} AS derived ON derived.sha256 = if(is_derived, match.sha256, other_sha256)
        JOIN {pictures.table} AS source ON source.sha256 = if(is_derived, other_sha256, match.sha256)""",
    )
    pictures.table.drop()
    return crops


def with_crops(duplicates: Table, crops: Table, sound: Table) -> Table:
    """Merge the groups that crops connect. Each is headed by a file that was made from no other."""
    database = duplicates.database
    if not len(crops):
        return duplicates
    # A file that is in no group yet gets one of its own.
    members = database.create_table_as(
        "members",
        f"""SELECT *, max(row) FILTER (keep) OVER (PARTITION BY "group") AS head, rowid AS place FROM {duplicates}
        UNION ALL BY NAME
        SELECT image, true AS keep, 'related' AS kind, 'it seems to be the original' AS why, '' AS copy_of, bytes,
            width, height, row, score, false AS has_twin, row AS head
        FROM {sound} ANTI JOIN {duplicates} USING (row)
        WHERE row IN (SELECT derived FROM {crops} UNION SELECT source FROM {crops})""",
    )
    links = database.create_table_as(
        "links",
        f"""SELECT own.head AS one, theirs.head AS other, source_name, transform
        FROM {crops} JOIN {members} AS own ON own.row = derived JOIN {members} AS theirs ON theirs.row = source
        WHERE own.head <> theirs.head""",
    )
    return database.create_table_as(
        "duplicates",
        f"""WITH heads AS (
            SELECT row AS head, first_value(row) OVER (
                PARTITION BY cluster ORDER BY row IN (SELECT one FROM {links}), width::BIGINT * height DESC, row
            ) AS new_head
            FROM {clusters_of(links)} JOIN {members} USING (row)
        ),
        merged AS (
            SELECT members.*, coalesce(new_head, head) AS new_head, keep AND new_head <> head AS has_yielded
            FROM {members} AS members LEFT JOIN heads USING (head)
        ),
        reasons AS (
            SELECT one AS head, arg_min('it is ' || transform || ' ' || source_name, (other <> new_head, source_name))
                AS reason
            FROM {links} JOIN heads ON heads.head = one GROUP BY one
        )
        SELECT dense_rank() OVER (ORDER BY new_head) AS "group", image, keep AND has_yielded IS NOT TRUE AS keep,
            if(has_yielded, 'related', kind) AS kind,
            if(has_yielded, coalesce(reason, 'another file of the group was made from it too'), why) AS why,
            copy_of, bytes, width, height, row, score, has_twin, coalesce(is_fixed, true) AS is_fixed
        FROM merged LEFT JOIN reasons USING (head)
        ORDER BY new_head, head <> new_head, head, place""",
    )
