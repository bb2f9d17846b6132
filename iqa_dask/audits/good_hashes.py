"""The last good hash of each file, for `export --to FILE.sha256`."""

import logging

from iqa_dask.audits.baseline import Baseline
from iqa_dask.database.connection import Table
from iqa_dask.text import counted

log = logging.getLogger(__name__)


def good_hashes(baseline: Baseline, names: Table | None) -> Table:
    """Select each `image`, or those in `names`, with its `sha256` in hexadecimal, which is null if none is known.

    What has vanished, or was corrupted when it went, is still expected. Other files that have gone are not.
    """
    database = baseline.table.database
    chosen = database.create_table_as(
        "good_hashes",
        f"""SELECT image, lower(hex(coalesce(good_sha256, if(corrupted_since IS NULL, sha256, NULL)))) AS sha256,
            damaged_since IS NOT NULL AND good_sha256 IS NULL AS was_never_whole
        FROM {baseline.table}
        WHERE (absent_since IS NULL OR vanished_with <> '' OR corrupted_since IS NOT NULL)
            {"" if names is None else f"AND image IN (SELECT image FROM {names})"}
        ORDER BY image""",
    )
    if damaged := database.fetch_value(f"SELECT count(sha256) FROM {chosen} WHERE was_never_whole"):
        files = counted(damaged, "damaged file was", "damaged files were")
        log.warning(f"{files} never seen whole, so the hash that is written is that of the damage.")
    return chosen
