"""On the driver: the runs of frames that may be bursts, by their cameras and capture times."""

from iqa_dask.audits.duplicates.candidates import IS_UNDEVELOPED, SHOT
from iqa_dask.audits.duplicates.confirming import Confirmer
from iqa_dask.audits.duplicates.preference import IS_IN_TRASH
from iqa_dask.corpus.corpus import FILE_COLUMNS
from iqa_dask.database.connection import Table
from iqa_dask.results.rows import ScoredRows

CSV_COLUMNS = ("burst", "image", "best", "why")

_VERSION = 1  # raise it whenever verdicts change, so that stored ones are made again
_LONGEST_GAP = 10  # seconds
_MOST_FRAMES = 100
# A timer keeps its interval, which a clock of whole seconds shows to within one. The longer it is, the fewer frames
# tell it from a finger on the button.
_IS_TIME_LAPSE = """steady >= 0.8 * (frames - 1)
    AND ((usual >= 5 AND frames >= 4) OR (usual >= 2 AND frames >= 6) OR (usual >= 1 AND frames >= 12))"""


def find_bursts(rows: ScoredRows, sound: Table, duplicates: Table, confirmer: Confirmer) -> Table:
    """List each frame of a burst, with `CSV_COLUMNS`, its `row` and `score`, and any frame that it is `outdone_by`."""
    members = _members(rows, sound, duplicates)
    verdicts = confirmer.confirm(members, "iqa_dask.audits.bursts.judge:compare_frames", "may be frames of a burst")
    return rows.database.create_table_as(
        "bursts",
        f"""SELECT dense_rank() OVER (ORDER BY best.row) AS burst, own.image, own.row = best.row AS best, why, own.row,
            own.score, if(verdict.keeper = verdict.place, '', best.image) AS outdone_by
        FROM {verdicts} AS verdict JOIN {members} AS own USING (digest, place)
        JOIN {members} AS best ON best.digest = verdict.digest AND best.place = verdict.head
        WHERE why <> '' ORDER BY burst, own.place""",
    )


def _members(rows: ScoredRows, sound: Table, duplicates: Table) -> Table:
    """List the frames of each run in order, with what a worker needs to read them.

    Each shot counts once: not its copies, its crops, or the RAW beside it, whose time may be written differently. An
    export has another size, or the very time of the frame that it was made from. A frame that its owner is about to
    delete must outdo no other.
    """
    return rows.database.create_table_as(
        "frames",
        f"""WITH shots AS MATERIALIZED (
            SELECT row, image, sha256, score, taken, epoch(try_cast(taken AS TIMESTAMP)) AS moment,
                (camera, least(width, height), greatest(width, height)) AS device, keep
            FROM {sound} JOIN (FROM {rows.select("row", "camera", "taken")} WHERE taken <> '') USING (row)
            LEFT JOIN (SELECT row, keep, copy_of FROM {duplicates}) USING (row)
            WHERE moment IS NOT NULL AND coalesce(copy_of, '') = '' AND NOT {IS_IN_TRASH}
            QUALIFY row_number() OVER (PARTITION BY {SHOT} ORDER BY {IS_UNDEVELOPED}, image) = 1
                AND row_number() OVER (PARTITION BY sha256 ORDER BY row) = 1
        ),
        gaps AS (
            SELECT *, moment - lag(moment) OVER (PARTITION BY device ORDER BY moment, image) AS gap
            FROM (
                FROM shots QUALIFY NOT contains(taken, '.')
                    OR row_number() OVER (PARTITION BY device, taken ORDER BY keep IS FALSE, image) = 1
            )
        ),
        numbered AS MATERIALIZED (
            SELECT * REPLACE (if(gap <= {_LONGEST_GAP}, gap, NULL) AS gap),
                count(*) FILTER (gap IS NULL OR gap > {_LONGEST_GAP}) OVER (
                    PARTITION BY device ORDER BY moment, image
                ) AS run
            FROM gaps
        ),
        paces AS (SELECT device, run, count(*) AS frames, median(gap) AS usual FROM numbered GROUP BY ALL),
        runs AS (
            SELECT device, run, frames, usual, count(*) FILTER (abs(gap - usual) <= if(usual < 2, 0.2, 1)) AS steady
            FROM numbered JOIN paces USING (device, run) WHERE frames > 1 GROUP BY ALL
        ),
        placed AS MATERIALIZED (
            SELECT *, number // {_MOST_FRAMES} AS part, number % {_MOST_FRAMES} AS place FROM (
                SELECT *, row_number() OVER (PARTITION BY device, run ORDER BY moment, image) - 1 AS number
                FROM numbered SEMI JOIN (FROM runs WHERE NOT ({_IS_TIME_LAPSE})) USING (device, run)
            )
        )
        SELECT md5('burst {_VERSION}' || bit_xor(md5_number(hex(sha256) || place)) OVER of_part) AS digest,
            place, image, sha256, score, listed.*
        FROM placed JOIN {rows.select("row", *FILE_COLUMNS["image"])} AS listed USING (row)
        WINDOW of_part AS (PARTITION BY device, run, part)
        ORDER BY digest, place""",
    )
