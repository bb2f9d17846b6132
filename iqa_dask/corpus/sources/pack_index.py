"""The index of a pack store, made a slice at a time."""

from collections.abc import Iterator

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES
from iqa_dask.corpus.sources.pack_store import OWN_COLUMNS
from iqa_dask.database.connection import Table
from iqa_dask.database.spool import Spool
from iqa_dask.tables import TEXT, joined, mask, valid

_NAMES = pa.schema({"image": TEXT, "pair": TEXT, "is_whole": pa.bool_()})


def index_of(rows: Table, receipts: Table) -> Table:
    """Give each of the rows, which have their files' keys, the place of its files or the reason that they have none."""
    columns = [f"own.{side}" for side in SIDES]
    for side, verdict, prefix in (("image", "", ""), ("reference", "pair_", "Reference: ")):
        columns += [
            f'if(of_{side}.sha256 IS NULL, NULL, of_{side}."offset") AS {side}_offset',
            f"if(of_{side}.sha256 IS NULL, NULL, of_{side}.length) AS {side}_size",
            f"of_{side}.sha256 AS {side}_sha256",
            f"coalesce(own.{verdict}status, of_{side}.status) AS {verdict}status",
            f"coalesce('{prefix}' || of_{side}.reason, own.{verdict}reason) AS {verdict}reason",
        ]
    return rows.database.create_table_as(
        "pack_index",
        f"""WITH firsts AS (FROM {receipts} WHERE rowid IN (SELECT min(rowid) FROM {receipts} GROUP BY key))
        SELECT {", ".join(OWN_COLUMNS)} FROM (
            SELECT {", ".join(columns)}, own.rowid AS row FROM {rows} AS own
            LEFT JOIN firsts AS of_image ON of_image.key = image_key
            LEFT JOIN firsts AS of_reference ON of_reference.key = reference_key
        ) ORDER BY row""",
    )


def extended(earlier: Spool, index: Spool) -> Spool:
    """Add an index to the earlier one. Rows packed earlier stay, unless the same pair has now been packed again."""
    database = index.database
    old, new = (database.from_slices("names", _NAMES, map(_names, one.slices())) for one in (earlier, index))
    staying = database.create_table_as(
        "staying",
        f"""SELECT pair, NOT if(
            is_whole, pair IN (SELECT pair FROM {new} WHERE is_whole), image IN (SELECT image FROM {new})
        ) AS stays FROM {old} ORDER BY rowid""",
    )
    if not database.fetch_value(f"SELECT count(*) FROM {staying} WHERE stays"):
        return index
    added = database.create_table_as(
        "added", f"SELECT pair NOT IN (SELECT pair FROM {staying} WHERE stays) AS stays FROM {new} ORDER BY rowid"
    )
    # A carried column that is text in one manifest and numbers in another becomes text.
    texts = {field.name for one in (earlier, index) for field in one.schema if field.type == TEXT}
    schemas = [pa.schema(f.with_type(TEXT) if f.name in texts else f for f in one.schema) for one in (earlier, index)]
    empty = pa.unify_schemas(schemas, promote_options="permissive").empty_table()

    def slices() -> Iterator[pa.Table]:
        yield empty
        for source, schema, chosen in zip((earlier, index), schemas, (staying, added), strict=True):
            start = 0
            for rows in source.slices():
                stays = mask(chosen.slice(start, start + len(rows), ["stays"])["stays"])
                yield pa.concat_tables([empty, rows.filter(stays).cast(schema)], promote_options="permissive")
                start += len(rows)

    return Spool.of(database, slices())


def _names(rows: pa.Table) -> pa.Table:
    is_whole = ~valid(rows["status"]) & ~valid(rows["pair_status"])
    pairs = joined(rows["image"], rows["reference"], between="\n")
    return pa.table([rows["image"], pairs, pa.array(is_whole)], _NAMES.names).cast(_NAMES)
