"""An archive's groups of copies.

Files with the same bytes are found first, and the best of each then stands for them.
"""

from collections.abc import Callable

import pyarrow as pa

from iqa_dask.audits.duplicates.index import candidate_pairs, clusters_of
from iqa_dask.audits.duplicates.links import link_facts
from iqa_dask.audits.duplicates.preference import preference
from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader
from iqa_dask.database.connection import Table
from iqa_dask.images.formats import UNDEVELOPED
from iqa_dask.results.rows import ScoredRows
from iqa_dask.tables import TEXT

CSV_COLUMNS = ("group", "image", "keep", "kind", "why", "copy_of", "bytes", "width", "height")
VERDICTS = pa.schema({"digest": TEXT, "place": pa.int64(), "keeper": pa.int64(), "head": pa.int64(), "why": TEXT})
"""Of each member of a cluster, by its place there. They hold for as long as the cluster has the same `digest`."""
MAX_CLUSTER_SIZE = 100
_MAX_PIXELS = 200_000_000
_VERSION = 2  # raise it whenever verdicts change, so that stored ones are made again
_IS_UNDEVELOPED = rf"regexp_matches(lower(image), '\.({'|'.join(UNDEVELOPED)})$')"
_STEM = r"regexp_replace(lower(image), '\.[^./]*$', '')"


class Duplicates:
    """`table` has `CSV_COLUMNS` for each member of a group, and its `row`, `score` and `has_twin`.

    A member is waste if it is a `copy_of` another. That other is never a copy itself.
    """

    def __init__(self, rows: ScoredRows, reader: Reader, present: Table, confirm: Callable[[Table], Table]) -> None:
        """Find the groups. `confirm` takes the members of clusters, and returns `VERDICTS`."""
        self._rows = rows
        self._reader = reader
        self._database = rows.database
        self._present = present
        self._preference = preference(has_dates=reader.root("image").is_local)
        twins = self._twins()
        members = self._members(self._clusters(twins), twins)
        self.verdicts = confirm(members)
        self.table = self._grouped(self._with_raw_files(self._families(members, twins), twins), twins, members)

    @property
    def wasted_bytes(self) -> int:
        return int(self._database.fetch_value(f"SELECT coalesce(sum(bytes), 0) FROM {self.table} WHERE copy_of <> ''"))

    def _twins(self) -> Table:
        """Select each `row` whose bytes another name has too.

        Its `original` is the best of those, or null if it is a link.
        """
        alike = self._database.create_table_as(
            "alike",
            f"""SELECT row, image, stamp, sha256, read_error FROM {self._present} WHERE sha256 IN (
                SELECT sha256 FROM {self._present} WHERE sha256 IS NOT NULL AND bytes > 0
                GROUP BY sha256 HAVING count(*) > 1
            )""",
        )
        return self._database.create_table_as(
            "twins",
            f"""WITH names AS (
                SELECT *, has_hard_links OR count(*) OVER of_file > 1 AS is_linked,
                    is_symbolic OR row_number() OVER (of_file ORDER BY is_symbolic, {self._preference}) > 1 AS is_link
                FROM {alike} JOIN {link_facts(self._rows, self._reader, alike)} USING (row)
                WINDOW of_file AS (PARTITION BY sha256, file)
            )
            SELECT row, is_linked, CASE WHEN NOT is_link THEN first_value(row) OVER (
                PARTITION BY sha256 ORDER BY is_link, read_error IS NOT NULL, NOT is_linked, {self._preference}
            ) END AS original
            FROM names""",
        )

    def _clusters(self, twins: Table) -> Table:
        """Cluster by perceptual hash the sound files that stand for their bytes."""
        sound = self._database.create_table_as(
            "hashes",
            f"""SELECT row, unhex(perceptual_hash) AS hash
            FROM {self._rows.select("row", "perceptual_hash", "archived")}
            WHERE perceptual_hash <> '' AND archived IS NOT TRUE
                AND row IN (
                    SELECT row FROM {self._present} WHERE corrupted_since IS NULL AND read_error IS NULL
                        AND width::BIGINT * height <= {_MAX_PIXELS} AND NOT {_IS_UNDEVELOPED}
                )
                AND row NOT IN (SELECT row FROM {twins} WHERE original IS DISTINCT FROM row)""",
        )
        pairs = candidate_pairs(sound)
        sound.drop()
        return clusters_of(pairs)

    def _members(self, clusters: Table, twins: Table) -> Table:
        """List the clusters' members, with what a worker needs to read them.

        A very large cluster is cut, and its parts are not compared.
        """
        return self._database.create_table_as(
            "members",
            f"""WITH numbered AS (
                SELECT row, sha256, cluster, has_hard_links, image, stamp,
                    (row_number() OVER (PARTITION BY cluster ORDER BY row) - 1) // {MAX_CLUSTER_SIZE} AS part
                FROM {clusters} JOIN {self._present} USING (row)
                JOIN {link_facts(self._rows, self._reader, clusters)} USING (row)
                WHERE NOT is_symbolic
            ),
            placed AS MATERIALIZED (
                SELECT row, image, sha256, cluster, part, has_hard_links,
                    row_number() OVER (PARTITION BY cluster, part ORDER BY {self._preference}) - 1 AS place
                FROM numbered
            ),
            digests AS (
                SELECT cluster, part, md5('{_VERSION}' || bit_xor(md5_number(place || hex(sha256)))) AS digest
                FROM placed GROUP BY cluster, part HAVING count(*) > 1
            )
            SELECT digest, place, image, sha256, has_hard_links, listed.*
            FROM placed JOIN digests USING (cluster, part)
            JOIN {self._rows.select("row", *FILE_COLUMNS["image"])} AS listed USING (row)
            ORDER BY cluster, part, place""",
        )

    def _families(self, members: Table, twins: Table) -> Table:
        """Give each original `row` that may be in a group the rows of its `keeper` and its `head`, and `why`."""
        return self._database.create_table_as(
            "families",
            f"""WITH confirmed AS MATERIALIZED (
                SELECT own.row, keeper.row AS keeper, head.row AS head, why
                FROM {self.verdicts} AS verdict JOIN {members} AS own USING (digest, place)
                JOIN {members} AS keeper ON keeper.digest = verdict.digest AND keeper.place = verdict.keeper
                JOIN {members} AS head ON head.digest = verdict.digest AND head.place = verdict.head
            )
            FROM confirmed
            UNION ALL SELECT row, row, row, '' FROM {twins} ANTI JOIN confirmed USING (row) WHERE original = row""",
        )

    def _with_raw_files(self, families: Table, twins: Table) -> Table:
        """Let a RAW or layered file head the group of the picture beside it that has its name."""
        originals = f"""(
            SELECT coalesce(original, row) AS row, {_STEM} AS stem, {_IS_UNDEVELOPED} AS is_undeveloped
            FROM {self._present} LEFT JOIN {twins} AS twin USING (row)
            WHERE sha256 IS NOT NULL AND status <> 'damaged' AND corrupted_since IS NULL
                AND (twin.row IS NULL OR original IS NOT NULL)
        )"""
        raw_files = self._database.create_table_as(
            "raw_files", f"SELECT row, stem FROM {originals} WHERE is_undeveloped"
        )
        return self._database.create_table_as(
            "families",
            f"""WITH beside AS MATERIALIZED (
                SELECT developed.row, min(raw.row) AS raw FROM {originals} AS developed JOIN {raw_files} AS raw
                    USING (stem)
                WHERE NOT is_undeveloped AND developed.row NOT IN (SELECT row FROM {raw_files}) GROUP BY developed.row
            ),
            everyone AS MATERIALIZED (
                FROM {families} UNION ALL SELECT row, row, row, '' FROM (
                    SELECT row FROM beside UNION SELECT raw FROM beside
                ) ANTI JOIN {families} USING (row)
            ),
            raw_heads AS (SELECT head, min(raw) AS raw FROM everyone JOIN beside USING (row) GROUP BY head)
            -- A picture that lies beside its RAW is kept with it, even if a better copy exists elsewhere.
            SELECT row, if(beside.row IS NULL, keeper, row) AS keeper, coalesce(raw_heads.raw, head) AS head,
                CASE WHEN beside.row IS NOT NULL THEN 'it is developed from the file of its name'
                    WHEN raw_heads.raw IS NOT NULL AND row = head THEN 'it is developed from the keeper'
                    ELSE why
                END AS why
            FROM everyone LEFT JOIN raw_heads USING (head) LEFT JOIN beside USING (row)""",
        )

    def _grouped(self, families: Table, twins: Table, members: Table) -> Table:
        """Put each twin back beside its original, and give every member its kind and its reason."""
        return self._database.create_table_as(
            "duplicates",
            f"""WITH files AS MATERIALIZED (
                SELECT coalesce(twin.row, family.row) AS row, family.row AS original, keeper, head, why,
                    coalesce(is_linked, false) OR family.row IN (SELECT row FROM {members} WHERE has_hard_links)
                        AND twin.row IS NULL AS is_linked
                FROM {families} AS family LEFT JOIN {twins} AS twin ON twin.original = family.row
                QUALIFY count(*) OVER (PARTITION BY head) > 1
            ),
            named AS MATERIALIZED (
                SELECT row, image, bytes, width, height, score, listed.reference
                FROM (FROM {self._present} SEMI JOIN files USING (row))
                JOIN {self._rows.select("row", "reference")} AS listed USING (row)
            ),
            judged AS (
                SELECT file.row, head, keeper, own.image, own.bytes, own.width, own.height, own.score, kept.image
                    AS kept,
                    file.row = head AS keep, file.row <> original AS has_twin,
                    CASE WHEN file.row = keeper THEN why
                        WHEN is_linked THEN 'it has other names, so deleting it would free nothing'
                        WHEN original <> keeper AND own.reference = kept.reference
                            THEN 'another rendition of its master'
                    END AS why_related,
                    original = keeper AS is_exact, why
                FROM files AS file JOIN named AS own USING (row) JOIN named AS kept ON kept.row = keeper
            ),
            with_kinds AS (
                SELECT *, CASE WHEN why_related IS NOT NULL THEN 'related' WHEN is_exact
                    THEN 'exact' ELSE 'near' END AS own_kind
                FROM judged
            ),
            of_groups AS (
                SELECT head, CASE WHEN bool_or(own_kind = 'near') THEN 'near'
                    WHEN bool_or(own_kind = 'exact') THEN 'exact' ELSE 'related' END AS group_kind
                FROM with_kinds GROUP BY head
            )
            SELECT dense_rank() OVER (ORDER BY head) AS "group", image, keep, if(keep, group_kind, own_kind) AS kind,
                CASE WHEN keep AND group_kind = 'exact' THEN 'the most original name, or the oldest file'
                    WHEN keep AND group_kind = 'related' THEN 'it seems to be the original'
                    WHEN keep THEN 'no copy has lost less'
                    WHEN own_kind = 'exact' THEN 'the same bytes'
                    ELSE coalesce(why_related, why)
                END AS why,
                if(own_kind = 'related', '', kept) AS copy_of, bytes, width, height, row, score, has_twin
            FROM with_kinds JOIN of_groups USING (head)
            ORDER BY head, keeper <> head, keeper, row <> keeper, own_kind, image""",
        )
