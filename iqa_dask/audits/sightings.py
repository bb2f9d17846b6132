"""What one run saw of each file and of each master, in the form that `Comparison` takes."""

from iqa_dask.database.connection import Table
from iqa_dask.results.records import ARCHIVED
from iqa_dask.results.rows import ScoredRows


def files_seen(rows: ScoredRows, has_unique_names: bool) -> Table:
    """List each file once. `is_seen` is false where neither the listing nor a read told anything of it."""
    columns = ("row", "image", "status", "reason", "sha256", "bytes", "width", "height", "grade")
    seen = f"""
        SELECT row, image, image_path, status, reason, sha256, coalesce(bytes, 0) AS bytes,
            coalesce(image_stamp, 0) AS stamp, width, height, grade AS score,
            if(contains(read_conditions, '{ARCHIVED}'), NULL, read_error) AS read_error,
            sha256 IS NOT NULL OR status NOT IN ('missing', 'unavailable') AS is_seen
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
            NULL::DOUBLE AS score, NULL::VARCHAR AS read_error, true AS is_seen
        FROM {rows.select(*columns)} WHERE reference_sha256 IS NOT NULL
        QUALIFY row_number() OVER (PARTITION BY reference ORDER BY reference_checked DESC) = 1""",
    )


def unlisted_folders(rows: ScoredRows) -> Table:
    """List the folders that could not be listed, whose rows end in a slash."""
    query = f"SELECT image AS folder FROM {rows.select('image')} WHERE ends_with(image, '/')"
    return rows.database.create_table_as("unlisted", query)
