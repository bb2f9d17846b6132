"""An archive's groups of copies.

Files with the same bytes are found first, and the best of each then stands for them. Files in a conflict are in no
group, since none of them can be trusted to keep the others.
"""

from iqa_dask.audits.duplicates.candidates import IS_UNDEVELOPED, SHOT, find_clusters, find_twins
from iqa_dask.audits.duplicates.confirming import CLUSTER_TASKS, Confirmer
from iqa_dask.audits.duplicates.conflicts import find_conflicts
from iqa_dask.audits.duplicates.standings import Standings
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows

CSV_COLUMNS = ("group", "image", "keep", "kind", "why", "copy_of", "bytes", "width", "height")


class Duplicates:
    """`table` has `CSV_COLUMNS` for each member of a group, and its `row`, `score` and `has_twin`.

    `is_fixed` is true for a twin that must stay where it is.

    A member is waste if it is a `copy_of` another. That other is never a copy itself.
    """

    def __init__(self, rows: ScoredRows, present: Table, standings: Standings, confirmer: Confirmer) -> None:
        self._rows = rows
        self._database = rows.database
        self.conflicts = find_conflicts(rows, present, confirmer)
        self._present = f"(FROM {present} ANTI JOIN {self.conflicts} USING (row) WHERE NOT is_other)"
        twins = find_twins(self._present, standings, rows)
        members = find_clusters(self._present, twins, standings, rows)
        self._verdicts = confirmer.confirm(members, f"{CLUSTER_TASKS}:compare_cluster", "may be copies of each other")
        self.table = self._grouped(self._with_raw_files(self._families(members, twins), twins), twins, members)
        standings.warn_of_gaps()

    def _families(self, members: Table, twins: Table) -> Table:
        """Give each original `row` that may be in a group the rows of its `keeper` and its `head`, and `why`."""
        return self._database.create_table_as(
            "families",
            f"""WITH confirmed AS MATERIALIZED (
                SELECT own.row, keeper.row AS keeper, head.row AS head, why
                FROM {self._verdicts} AS verdict JOIN {members} AS own USING (digest, place)
                JOIN {members} AS keeper ON keeper.digest = verdict.digest AND keeper.place = verdict.keeper
                JOIN {members} AS head ON head.digest = verdict.digest AND head.place = verdict.head
            )
            FROM confirmed
            UNION ALL SELECT row, row, row, '' FROM {twins} ANTI JOIN confirmed USING (row) WHERE original = row""",
        )

    def _with_raw_files(self, families: Table, twins: Table) -> Table:
        """Put each RAW or layered file in the group of the picture beside it that has its name. The first heads it."""
        originals = f"""(
            SELECT coalesce(original, row) AS row, {SHOT} AS shot, {IS_UNDEVELOPED} AS is_undeveloped
            FROM {self._present} LEFT JOIN {twins} AS twin USING (row)
            WHERE sha256 IS NOT NULL AND status <> 'damaged' AND corrupted_since IS NULL
                AND (twin.row IS NULL OR original IS NOT NULL)
        )"""
        raw_files = self._database.create_table_as(
            "raw_files", f"SELECT row, shot FROM {originals} WHERE is_undeveloped"
        )
        return self._database.create_table_as(
            "families",
            f"""WITH beside AS MATERIALIZED (
                SELECT developed.row, min(raw.row) AS raw FROM {originals} AS developed JOIN {raw_files} AS raw
                    USING (shot)
                WHERE NOT is_undeveloped AND developed.row NOT IN (SELECT row FROM {raw_files}) GROUP BY developed.row
            ),
            everyone AS MATERIALIZED (
                FROM {families} UNION ALL SELECT row, row, row, '' FROM (
                    SELECT row FROM beside UNION SELECT raw FROM beside
                ) ANTI JOIN {families} USING (row)
            ),
            first_raws AS (SELECT head, min(raw) AS raw FROM everyone JOIN beside USING (row) GROUP BY head),
            raw_heads AS (
                SELECT *, false AS is_further_raw FROM first_raws
                UNION ALL
                SELECT beside.raw, min(first_raws.raw), true
                FROM everyone JOIN beside USING (row) JOIN first_raws USING (head)
                WHERE beside.raw NOT IN (SELECT raw FROM first_raws UNION ALL SELECT head FROM first_raws)
                GROUP BY beside.raw
            )
            -- A picture that lies beside its RAW is kept with it, even if a better copy exists elsewhere.
            SELECT row, if(beside.row IS NULL, keeper, row) AS keeper, coalesce(raw_heads.raw, head) AS head,
                CASE WHEN beside.row IS NOT NULL THEN 'it is developed from the file of its name'
                    WHEN is_further_raw AND row = head THEN 'the picture of its name is developed from it'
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
                SELECT coalesce(twin.row, family.row) AS row, family.row AS original, keeper, head, why, must_stay,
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
                    nullif(must_stay, '') AS why_first, coalesce(must_stay <> '', false) OR is_linked AS is_fixed,
                    CASE WHEN file.row = keeper THEN why
                        WHEN must_stay <> '' THEN must_stay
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
                CASE WHEN keep AND group_kind = 'exact'
                        THEN coalesce(why_first, 'it was here first, or has the most original name or the oldest date')
                    WHEN keep AND group_kind = 'related' THEN coalesce(nullif(why, ''), 'it seems to be the original')
                    WHEN keep THEN 'it holds all that its copies hold'
                    WHEN own_kind = 'exact' THEN 'the same bytes'
                    ELSE coalesce(why_related, why)
                END AS why,
                if(own_kind = 'related', '', kept) AS copy_of, bytes, width, height, row, score, has_twin,
                is_fixed
            FROM with_kinds JOIN of_groups USING (head)
            ORDER BY head, keeper <> head, keeper, row <> keeper, own_kind, image""",
        )
