"""Twins that disagree: files that differ in a few bytes outside their metadata. One of them has probably rotted."""

import numpy as np
import pyarrow as pa

from iqa_dask.audits.duplicates.confirming import CLUSTER_TASKS, Confirmer
from iqa_dask.corpus.corpus import FILE_COLUMNS
from iqa_dask.database.connection import Table
from iqa_dask.images.inventory.sketch import LAYOUT, RUNS, STRIPES
from iqa_dask.results.rows import ScoredRows

_STRIPES = [f"stripe_{number}" for number in range(STRIPES)]
_SKETCHES = pa.schema(dict.fromkeys(["row", "size", "whole"], pa.int64()) | dict.fromkeys(_STRIPES, pa.uint32()))
_MOST_SHARING = 8  # a stripe that more different files share is one of blank paper, or of a screen's frame
_STRIPES_PER_QUERY = 500_000  # of all files, so that a large archive's are grouped one kind at a time
_VERSION = 1  # raise it whenever verdicts change, so that stored ones are made again


def find_conflicts(rows: ScoredRows, present: Table, confirmer: Confirmer) -> Table:
    """List each `row` that is in a conflict, with the name of the `other` file and `why`."""
    database = rows.database
    sketches = _sketches(rows, present)
    # One file stands for all that have its payload.
    distinct = database.create_table_as(
        "payloads",
        f"""FROM {sketches} WHERE row IN (
            SELECT min(row) FROM {sketches} WHERE size IN (
                SELECT size FROM {sketches} GROUP BY size HAVING min(whole) < max(whole)
            ) GROUP BY size, whole
        )""",
    )
    members = _members(rows, present, distinct)
    verdicts = confirmer.confirm(members, f"{CLUSTER_TASKS}:compare_bytes", "may have a rotted twin")
    conflicts = database.create_table_as(
        "conflicts",
        f"""SELECT twin.row, min(other.image) AS other, arg_min(why, other.image) AS why
        FROM {verdicts} AS verdict JOIN {members} AS own USING (digest, place)
        JOIN {members} AS other ON other.digest = verdict.digest AND other.place <> verdict.place
        JOIN {distinct} AS payload ON payload.row = own.row
        JOIN {sketches} AS twin ON twin.size = payload.size AND twin.whole = payload.whole
        WHERE why <> '' GROUP BY twin.row""",
    )
    sketches.drop()
    distinct.drop()
    return conflicts


def _sketches(rows: ScoredRows, present: Table) -> Table:
    stored = rows.database.create_table_as(
        "stored",
        f"""SELECT row, sketch FROM {rows.select("row", "sketch", "archived")}
        WHERE octet_length(sketch) > 0 AND archived IS NOT TRUE
            AND row IN (SELECT row FROM {present} WHERE read_error IS NULL)""",
    )
    sketches = rows.database.from_slices("sketches", _SKETCHES, map(_unpacked, stored.slices()))
    stored.drop()
    return sketches


def _unpacked(stored: pa.Table) -> pa.Table:
    packed = stored["sketch"].combine_chunks().cast(pa.binary(LAYOUT.itemsize))
    sketches = np.frombuffer(packed.buffers()[1] or b"", LAYOUT, len(packed), packed.offset * LAYOUT.itemsize)
    columns = [stored["row"], sketches["size"], sketches["whole"], *sketches["stripes"].T]
    return pa.table(columns, schema=_SKETCHES).filter(sketches["size"] >= RUNS)


def _members(rows: ScoredRows, present: Table, distinct: Table) -> Table:
    """List both files of each pair of payloads that have one size, and share a stripe."""
    database = rows.database
    pairs = database.create_table("pairs", pa.schema({"one": pa.int64(), "other": pa.int64()}))
    count = len(distinct)
    at_once = max(_STRIPES_PER_QUERY // max(count, 1), 1)
    for first in range(0, STRIPES if count else 0, at_once):
        database.execute(
            f"""INSERT INTO {pairs} WITH stripes AS (
                SELECT row, size, stripe, hash FROM {distinct}
                UNPIVOT (hash FOR stripe IN ({", ".join(_STRIPES[first : first + at_once])}))
            ),
            sharing AS MATERIALIZED (
                FROM stripes SEMI JOIN (
                    SELECT size, stripe, hash FROM stripes GROUP BY ALL HAVING count(*) BETWEEN 2 AND {_MOST_SHARING}
                ) USING (size, stripe, hash)
            )
            SELECT one.row, other.row FROM sharing AS one JOIN sharing AS other USING (size, stripe, hash)
            WHERE one.row < other.row"""
        )
    return database.create_table_as(
        "members",
        f"""WITH files AS (SELECT one, other, unnest([one, other]) AS row FROM (SELECT DISTINCT * FROM {pairs}))
        SELECT md5('conflict {_VERSION}' || bit_xor(md5_number(hex(sha256))) OVER of_pair) AS digest,
            row_number() OVER (PARTITION BY one, other ORDER BY sha256) - 1 AS place, image, sha256, listed.*
        FROM files JOIN {present} USING (row) JOIN {rows.select("row", *FILE_COLUMNS["image"])} AS listed USING (row)
        WINDOW of_pair AS (PARTITION BY one, other)
        ORDER BY digest, place""",
    )
