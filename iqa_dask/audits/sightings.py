"""What one run saw of each file and of each master, in the form that `Comparison` takes."""

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.results.grades import Grades
from iqa_dask.results.records import ARCHIVED
from iqa_dask.results.state import State
from iqa_dask.storage.database import Table


def files_seen(corpus: Corpus, grades: Grades) -> Table:
    """Each file once. `is_seen` is false where neither the listing nor a read told anything of it."""
    rows = f"""
        SELECT row, graded.image, image_path, graded.status, graded.reason, sha256, coalesce(bytes, 0) AS bytes,
            coalesce(image_stamp, 0) AS stamp, width, height, grade AS score,
            if(contains(read_conditions, '{ARCHIVED}'), NULL, read_error) AS read_error,
            sha256 IS NOT NULL OR graded.status NOT IN ('missing', 'unavailable') AS is_seen
        FROM {grades.rows} AS graded POSITIONAL JOIN {corpus.rows}
        WHERE NOT ends_with(graded.image, '/')"""
    if corpus.has_unique_names:
        return corpus.database.keep("seen", f"SELECT * EXCLUDE (image_path) FROM ({rows})")
    # A manifest may name a file twice, and different pictures may share a label.
    return corpus.database.keep(
        "seen",
        f"""WITH each_once AS (
            FROM ({rows}) QUALIFY row_number() OVER (PARTITION BY image, image_path ORDER BY sha256 IS NULL, row) = 1
        ),
        numbered AS (SELECT *, row_number() OVER (PARTITION BY image ORDER BY row) AS number FROM each_once)
        SELECT * EXCLUDE (image_path, number)
            REPLACE (CASE WHEN number = 1 THEN image ELSE image || ' (' || number || ')' END AS image)
        FROM numbered""",
    )


def masters_seen(corpus: Corpus, state: State) -> Table:
    """By the copy that read it last."""
    return corpus.database.keep(
        "seen",
        f"""SELECT row, state.reference AS image, 'ok' AS status, '' AS reason, reference_sha256 AS sha256,
            reference_size AS bytes, reference_stamp AS stamp, NULL::INTEGER AS width, NULL::INTEGER AS height,
            NULL::DOUBLE AS score, NULL::VARCHAR AS read_error, true AS is_seen
        FROM {state.table} AS state POSITIONAL JOIN {corpus.rows}
        WHERE reference_sha256 IS NOT NULL
        QUALIFY row_number() OVER (PARTITION BY state.reference ORDER BY reference_checked DESC) = 1""",
    )
