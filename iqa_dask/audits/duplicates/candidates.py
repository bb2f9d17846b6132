"""Which files may be copies: twins, which have the same bytes, and clusters of pictures whose hashes are near."""

from iqa_dask.audits.duplicates.index import candidate_pairs, clusters_of
from iqa_dask.audits.duplicates.standings import Standings
from iqa_dask.corpus.corpus import FILE_COLUMNS
from iqa_dask.database.connection import Table
from iqa_dask.images.formats import UNDEVELOPED
from iqa_dask.results.rows import ScoredRows

IS_UNDEVELOPED = rf"regexp_matches(lower(image), '\.({'|'.join(UNDEVELOPED)})$')"
SHOT = r"regexp_replace(lower(image), '\.[^./]*$', '')"  # the path that a RAW file and its JPEG share
MAX_CLUSTER_SIZE = 100
_MAX_PIXELS = 200_000_000
_VERSION = 3  # raise it whenever verdicts change, so that stored ones are made again


def find_twins(undisputed: str, standings: Standings, rows: ScoredRows) -> Table:
    """Select each `row` whose bytes another name has too, with `is_linked` and `must_stay`.

    Its `original` is the best of those, which stands for them from here on. That is null if the row is a link.
    """
    alike = rows.database.create_table_as(
        "alike",
        f"""SELECT row FROM {undisputed} WHERE sha256 IN (
            SELECT sha256 FROM {undisputed} WHERE sha256 IS NOT NULL AND bytes > 0 GROUP BY sha256 HAVING count(*) > 1
        )""",
    )
    return rows.database.create_table_as(
        "twins",
        f"""WITH names AS (
            SELECT *, is_symbolic OR row_number() OVER (
                PARTITION BY sha256, file ORDER BY is_symbolic, {standings.preference}
            ) > 1 AS is_link
            FROM {standings.of(alike)}
        )
        SELECT row, is_linked, must_stay, CASE WHEN NOT is_link THEN first_value(row) OVER (
            PARTITION BY sha256 ORDER BY is_link, read_error IS NOT NULL, {standings.preference}
        ) END AS original
        FROM names""",
    )


def find_clusters(undisputed: str, twins: Table, standings: Standings, rows: ScoredRows) -> Table:
    """List the members of each cluster, with what a worker needs to read and judge them.

    A very large cluster is cut, and its parts are not compared. A part's `digest` and its members' `place` follow from
    content and not from `rank`, so that verdicts outlast a renaming.
    """
    clusters = _clusters(undisputed, twins, rows)
    return rows.database.create_table_as(
        "members",
        f"""WITH numbered AS (
            SELECT *, (row_number() OVER (PARTITION BY cluster ORDER BY row) - 1) // {MAX_CLUSTER_SIZE} AS part
            FROM {clusters} JOIN {standings.of(clusters)} USING (row) WHERE NOT is_symbolic
        ),
        placed AS MATERIALIZED (
            SELECT row, image, sha256, cluster, part, has_hard_links, must_stay, is_in_trash,
                row_number() OVER (PARTITION BY cluster, part ORDER BY sha256) - 1 AS place,
                row_number() OVER (PARTITION BY cluster, part ORDER BY {standings.preference}) AS rank
            FROM numbered
        ),
        digests AS (
            SELECT cluster, part,
                md5('{_VERSION}' || bit_xor(md5_number(hex(sha256) || must_stay || is_in_trash))) AS digest
            FROM placed GROUP BY cluster, part HAVING count(*) > 1
        )
        SELECT digest, place, rank, image, sha256, has_hard_links, must_stay, is_in_trash, listed.*
        FROM placed JOIN digests USING (cluster, part)
        JOIN {rows.select("row", *FILE_COLUMNS["image"])} AS listed USING (row)
        ORDER BY cluster, part, place""",
    )


def _clusters(undisputed: str, twins: Table, rows: ScoredRows) -> Table:
    """Cluster by perceptual hash the sound files that stand for their bytes."""
    sound = rows.database.create_table_as(
        "hashes",
        f"""SELECT row, unhex(perceptual_hash) AS hash
        FROM {rows.select("row", "perceptual_hash", "archived")}
        WHERE perceptual_hash <> '' AND archived IS NOT TRUE
            AND row IN (
                SELECT row FROM {undisputed} WHERE corrupted_since IS NULL AND read_error IS NULL
                    AND width::BIGINT * height <= {_MAX_PIXELS} AND NOT {IS_UNDEVELOPED}
            )
            AND row NOT IN (SELECT row FROM {twins} WHERE original IS DISTINCT FROM row)""",
    )
    pairs = candidate_pairs(sound)
    sound.drop()
    return clusters_of(pairs)
