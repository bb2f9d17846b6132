"""Finding each copy's reference by name, never by position.

A copy and a reference are candidates if their paths agree but for extension, letter case and the composition of
accents. Of a copy's candidates, those that agree most strictly count. One is its reference; two leave it unpaired.
"""

from collections.abc import Sequence

import pyarrow as pa

from iqa_dask.corpus.corpus import build_rows
from iqa_dask.database.connection import Database, Table
from iqa_dask.images.formats import UNDEVELOPED
from iqa_dask.tables import TEXT

_MACROS = r"""
CREATE OR REPLACE MACRO stem_of(path) AS regexp_replace(path, '([^/])\.[^./]*$', '\1');
CREATE OR REPLACE MACRO extension_of(path) AS lower(regexp_extract(path, '\.([^./]*)$', 1));
CREATE OR REPLACE MACRO file_name_of(path) AS regexp_extract(path, '[^/]*$');
CREATE OR REPLACE MACRO folded(text) AS lower(nfc_normalize(text));
"""


class Masters:
    """The references to choose from, given as SQL for files. With `by_name`, their folders do not count."""

    def __init__(self, database: Database, files: str, by_name: bool = False, prefers_developed: bool = True) -> None:
        self._database, self._by_name = database, by_name
        database.execute(_MACROS)
        ranks = UNDEVELOPED if prefers_developed else {}
        self.table = database.create_table_as(
            "masters",
            f"""WITH ranked AS (
                SELECT *, stem_of(name) AS stem,
                    coalesce(($ranks::INT[])[list_position($extensions::VARCHAR[], extension_of(name))], 0) AS rank
                FROM {files}
            ),
            -- Of a master that exists in several forms, the most developed one is taken.
            with_twins AS (
                SELECT stem, min(rank) AS best_rank, arg_max(name, rank) AS twin FROM ranked
                WHERE stem IN (SELECT stem FROM ranked WHERE rank > 0)
                GROUP BY stem HAVING min(rank) < max(rank)
            )
            SELECT ranked.* EXCLUDE (rank), coalesce(rank > best_rank, false) AS is_passed_over,
                CASE WHEN rank = best_rank THEN twin END AS twin
            FROM ranked LEFT JOIN with_twins USING (stem)""",
            ranks=list(ranks.values()),
            extensions=list(ranks),
        )

    def choices(self, copies: Table, is_matched: bool) -> Table:
        """Choose, for each copy that has candidates, its `master` and any `rival`, all by row number.

        With `is_matched`, the column `wanted` has the reference's path without its extension.
        """
        shown = "file_name_of({})" if self._by_name else "{}"
        copy_name = "NULL" if is_matched else shown.format("copy.name")
        wanted = shown.format("copy.wanted" if is_matched else "stem_of(copy.name)")
        name, stem = shown.format("master.name"), shown.format("master.stem")
        return self._database.create_table_as(
            "choices",
            f"""WITH candidates AS MATERIALIZED (
                SELECT copy.rowid AS copy, master.rowid AS master, hash(master.stem) AS picture,
                    CASE WHEN {copy_name} = {name} THEN 1
                        WHEN {wanted} = {stem} AND NOT is_passed_over THEN 2
                        WHEN folded({copy_name}::VARCHAR) = folded({name}) THEN 3
                        WHEN NOT is_passed_over THEN 4
                    END AS looseness
                FROM {copies} AS copy JOIN {self.table} AS master ON folded({wanted}) = folded({stem})
            ),
            strictest AS (
                -- By name alone, a namesake in another folder is another picture, however well either fits.
                SELECT copy, min(looseness) AS least, $by_name AND min(picture) <> max(picture) AS has_namesakes
                FROM candidates GROUP BY copy
            )
            SELECT copy, min(master) AS master, nullif(max(master), min(master)) AS rival
            FROM candidates JOIN strictest USING (copy)
            WHERE looseness = least OR (has_namesakes AND looseness IS NOT NULL)
            GROUP BY copy""",
            by_name=self._by_name,
        )

    def paired_rows(self, copies: Table, is_matched: bool, order: str) -> tuple[Table, Table]:
        """Return the rows of a corpus, and the names of the references that no copy has."""
        choices, masters = self.choices(copies, is_matched), self.table
        wanted = "image.wanted" if is_matched else "stem_of(image.name)"
        rows = build_rows(
            self._database,
            f"""{copies} AS image
            LEFT JOIN {choices} AS choice ON choice.copy = image.rowid
            LEFT JOIN {masters} AS reference ON reference.rowid = CASE WHEN rival IS NULL THEN choice.master END
            LEFT JOIN (
                SELECT copy, least(one.name, other.name) || ' and ' || greatest(one.name, other.name) AS names
                FROM {choices}
                JOIN {masters} AS one ON one.rowid = master JOIN {masters} AS other ON other.rowid = rival
            ) AS torn ON torn.copy = image.rowid""",
            unpaired=f"""CASE
                WHEN {wanted} IS NULL THEN '--match finds nothing in its path; change the pattern.'
                WHEN choice.master IS NULL
                    THEN 'No reference is named ' || {wanted} || '.*; add one, or use --match or --pair-by name.'
                WHEN rival IS NOT NULL THEN 'Both ' || torn.names || ' could be its reference; remove or rename one.'
            END""",
            remark="'reference: the developed file is preferred to ' || reference.twin",
            order=order,
        )
        unused = self._database.create_table_as(
            "unused",
            f"""WITH used AS (SELECT master FROM {choices} WHERE rival IS NULL)
            SELECT name FROM {masters} ANTI JOIN used ON master = {masters}.rowid
            WHERE NOT is_passed_over ORDER BY name""",
        )
        choices.drop()
        return rows, unused


def find_names(database: Database, names: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Find, for each name, the one index in `among` that pairing would choose.

    The lists must be small enough to hold.
    """
    copies = database.from_arrow("names", pa.table({"name": pa.array(names, TEXT)}))
    known = database.from_arrow("known", pa.table({"name": pa.array(among, TEXT)}))
    masters = Masters(database, f"(SELECT name, rowid AS place FROM {known})", prefers_developed=False)
    found = database.fetch_arrow(
        f"""SELECT place FROM {copies}
        LEFT JOIN {masters.choices(copies, is_matched=False)} ON copy = {copies}.rowid AND rival IS NULL
        LEFT JOIN {masters.table} ON master = {masters.table}.rowid
        ORDER BY {copies}.rowid"""
    )
    return list(found["place"].to_pylist())
