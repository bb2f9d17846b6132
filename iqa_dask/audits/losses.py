"""Folders of which most has gone, as when a disk is not mounted, or a sync deletes what it should have copied.

Each file that goes is judged once, and keeps the name of the folder that it `vanished_with`. So the finding stands
even when new files fill the folder again. Waste whose keeper is still there counts neither as lost nor as staying,
and nor does a file that was quarantined or rejected.
"""

from iqa_dask.database.connection import Table

WHOLE_ARCHIVE = "./"
MIN_FILES_TO_VANISH = 2  # of a folder
_PARENT = "regexp_replace(image, '[^/]*$', '')"


def folders_of(path: str) -> str:
    """Write SQL for the list of the folders that lead to a path. Each ends in a slash, but the first is empty."""
    names = f"string_split({path}, '/')"
    folder = f"if(depth = 0, '', array_to_string({names}[:depth], '/') || '/')"
    return f"list_transform(range(len({names})), lambda depth: {folder})"


def mark_losses(present: Table, absent: Table) -> None:
    """Fill in `vanished_with` for the files that have gone. It is empty for one that went alone."""
    database = absent.database
    if not database.fetch_value(f"SELECT count(absent_since) FROM {absent}"):
        return
    database.execute(
        f"""UPDATE {absent} SET copy_of = NULL WHERE is_removed AND copy_of NOT IN (
            SELECT coalesce(origin, image) FROM {present}
            UNION ALL SELECT image FROM {absent} WHERE absent_since IS NULL
        )"""
    )
    # When some are back, the rest may no longer be most.
    database.execute(
        f"""UPDATE {absent} SET vanished_with = NULL
        WHERE vanished_with IN (SELECT was_vanished_with FROM {present} WHERE was_vanished_with <> '')"""
    )
    is_lost = "absent_since IS NOT NULL AND copy_of IS NULL AND dismissed IS NULL"
    if database.fetch_value(f"SELECT count(*) FROM {absent} WHERE {is_lost} AND vanished_with IS NULL"):
        database.execute(
            f"""UPDATE {absent} SET vanished_with = coalesce(nullif(folder, ''), '{WHOLE_ARCHIVE}')
            FROM ({_vanished_folders(present, absent)})
            WHERE {is_lost} AND coalesce(vanished_with, '') = '' AND {_PARENT} = parent"""
        )
        database.execute(f"UPDATE {absent} SET vanished_with = '' WHERE {is_lost} AND vanished_with IS NULL")


def vanished(present: Table, absent: Table) -> str:
    """Write SQL for each vanished folder as `image`, with how many files it has `lost` and `left`, and since when."""
    return f"""(
        WITH marked AS (
            SELECT vanished_with AS image, count(*) AS lost, max(absent_since) AS run FROM {absent}
            WHERE vanished_with <> '' GROUP BY ALL HAVING lost >= {MIN_FILES_TO_VANISH}
        ),
        remaining AS (
            SELECT {_PARENT} AS parent, count(*) AS files
            FROM (SELECT image FROM {present} UNION ALL SELECT image FROM {absent} WHERE absent_since IS NULL)
            GROUP BY parent
        ),
        nested AS (
            SELECT coalesce(nullif(folder, ''), '{WHOLE_ARCHIVE}') AS image, sum(files)::BIGINT AS files
            FROM (SELECT unnest({folders_of("parent")}) AS folder, files FROM remaining) GROUP BY ALL
        )
        SELECT image, NULL AS score, lost, coalesce(files, 0) AS "left", run FROM marked LEFT JOIN nested USING (image)
    )"""


def _vanished_folders(present: Table, absent: Table) -> str:
    """Write SQL that names, for each `parent` of lost files, the `folder` that best describes their loss.

    That is the topmost one that is empty now, or else the deepest of which most has gone. A folder's own files are
    also counted apart from those below it. A file that has moved counts as staying where it was.
    """
    has_lost_most = f"is_news AND lost >= {MIN_FILES_TO_VANISH} AND lost > stayed"
    return f"""
        WITH known AS (
            SELECT coalesce(origin, image) AS image, false AS is_lost, false AS is_news FROM {present} WHERE was_known
            UNION ALL
            SELECT image, absent_since IS NOT NULL, absent_since IS NOT NULL AND vanished_with IS NULL
            FROM {absent} WHERE absent_since IS NULL OR (copy_of IS NULL AND dismissed IS NULL)
        ),
        own AS MATERIALIZED (
            SELECT {_PARENT} AS parent, count(*) FILTER (is_lost) AS lost, count(*) FILTER (NOT is_lost) AS stayed,
                bool_or(is_news) AS is_news
            FROM known GROUP BY parent
        ),
        above AS MATERIALIZED (SELECT *, unnest({folders_of("parent")}) AS folder FROM own),
        nested AS (
            SELECT folder, sum(lost) AS lost, sum(stayed) AS stayed, bool_or(is_news) AS is_news
            FROM above GROUP BY folder
        ),
        choices AS (
            SELECT parent, folder, stayed = 0 AND folder <> '' AS is_empty
            FROM (SELECT parent, folder FROM above) JOIN nested USING (folder) WHERE {has_lost_most}
            UNION ALL SELECT parent, parent, false FROM own WHERE {has_lost_most}
        )
        SELECT parent, arg_min(folder, (NOT is_empty, if(is_empty, 1, -1) * length(folder))) AS folder
        FROM choices GROUP BY parent"""
