"""What one run saw of each file and of each master, in the form that `Comparison` takes."""

from iqa_dask.database.connection import Table
from iqa_dask.results.records import ARCHIVED
from iqa_dask.results.rows import ScoredRows

_UNCHECKED = """false AS is_other, NULL::VARCHAR AS listed_by, NULL::BOOLEAN AS is_mismatch,
    NULL::BLOB AS listed_sha256"""


def files_seen(rows: ScoredRows, has_unique_names: bool, streamed: Table | None) -> Table:
    """List each file once. `is_seen` is false where neither the listing nor a read told anything of it.

    `streamed` is `Fixity.files`. A file that is no image has no `row`.
    """
    seen = _images_seen(rows, has_unique_names)
    if streamed is None:
        return seen
    rows.database.execute(
        f"""UPDATE {seen} AS seen SET listed_by = streamed.listed_by, is_mismatch = streamed.is_mismatch,
            listed_sha256 = streamed.listed_sha256, read_error = coalesce(seen.read_error, streamed.read_error),
            sha256 = coalesce(seen.sha256, streamed.sha256), sketch = coalesce(seen.sketch, streamed.sketch),
            bytes = if(seen.sha256 IS NULL AND streamed.sha256 IS NOT NULL, size, bytes)
        FROM {streamed} AS streamed WHERE seen.image = streamed.image"""
    )
    rows.database.execute(
        f"""INSERT INTO {seen} BY NAME
        SELECT image, 'ok' AS status, '' AS reason, sha256, coalesce(size, 0) AS bytes, stamp, sketch, read_error,
            sha256 IS NOT NULL AS is_seen, is_other, listed_by, is_mismatch, listed_sha256
        FROM {streamed} WHERE is_other"""
    )
    return seen


def _images_seen(rows: ScoredRows, has_unique_names: bool) -> Table:
    columns = ("row", "image", "status", "reason", "sha256", "bytes", "width", "height", "grade", "sketch", "tags")
    seen = f"""
        SELECT row, image, image_path, status, reason, sha256, coalesce(bytes, 0) AS bytes,
            coalesce(image_stamp, 0) AS stamp, width, height, grade AS score, sketch, tags,
            if(contains(read_conditions, '{ARCHIVED}'), NULL, read_error) AS read_error,
            sha256 IS NOT NULL OR status NOT IN ('missing', 'unavailable') AS is_seen, {_UNCHECKED}
        FROM {rows.select(*columns, "image_path", "image_stamp", "read_error", "read_conditions")}
        WHERE NOT ends_with(image, '/')"""
    if has_unique_names:
        return rows.database.create_table_as("seen", f"SELECT * EXCLUDE (image_path) FROM ({seen})")
    # A manifest may name a file twice, and different pictures may share a label.
    return rows.database.create_table_as(
        "seen",
        f"""WITH each_once AS (
            FROM ({seen}) QUALIFY row_number() OVER (PARTITION BY image, image_path ORDER BY sha256 IS NULL, row) = 1
        ),
        numbered AS (SELECT *, row_number() OVER (PARTITION BY image ORDER BY row) AS number FROM each_once)
        SELECT * EXCLUDE (image_path, number)
            REPLACE (CASE WHEN number = 1 THEN image ELSE image || ' (' || number || ')' END AS image)
        FROM numbered""",
    )


def masters_seen(rows: ScoredRows) -> Table:
    """List each master once, as the copy that read it last saw it."""
    columns = ("row", "reference", "reference_sha256", "reference_size", "reference_stamp", "reference_checked")
    return rows.database.create_table_as(
        "seen",
        f"""SELECT row, reference AS image, 'ok' AS status, '' AS reason, reference_sha256 AS sha256,
            reference_size AS bytes, reference_stamp AS stamp, NULL::INTEGER AS width, NULL::INTEGER AS height,
            NULL::DOUBLE AS score, NULL::BLOB AS sketch, NULL::BLOB AS tags, NULL::VARCHAR AS read_error,
            true AS is_seen, {_UNCHECKED}
        FROM {rows.select(*columns)} WHERE reference_sha256 IS NOT NULL
        QUALIFY row_number() OVER (PARTITION BY reference ORDER BY reference_checked DESC) = 1""",
    )


def unlisted_folders(rows: ScoredRows) -> Table:
    """List the folders that could not be listed, whose rows end in a slash."""
    query = f"SELECT image AS folder FROM {rows.select('image')} WHERE ends_with(image, '/')"
    return rows.database.create_table_as("unlisted", query)
