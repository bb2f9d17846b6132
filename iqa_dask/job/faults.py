"""Whether the storage failed, or only some files did.

A failure is the files' own if there are few of them, a neighbour can be read now, and either the storage blamed each
file or each also failed in the run before. Anything else is an outage, and the job is not finished.
"""

from dataclasses import dataclass
from typing import Any

from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader, file_of
from iqa_dask.database.connection import Table
from iqa_dask.engine.fetcher import fetch_one
from iqa_dask.errors import RowError
from iqa_dask.results.records import ARCHIVED, OF_THIS_FILE
from iqa_dask.results.rows import ScoredRows
from iqa_dask.text import counted

# Up to this many failures are few, or up to this share of a large corpus.
_FEW_FILES = 10
_FEW_PERCENT = 1


@dataclass(frozen=True)
class StorageFaults:
    outage: str = ""  # a sentence, if there is one

    @classmethod
    def of(cls, rows: ScoredRows, records: Table, reader: Reader) -> "StorageFaults":
        if not rows.count("read_error IS NOT NULL"):
            return cls()
        failures = _count_failures(rows, records)
        count = failures["count"]
        may_be_their_own = are_few(count, len(rows)) and not failures["folders"] and not failures["transient"]
        if not count or (may_be_their_own and _can_read_another(rows, reader)):
            return cls()
        if failures["folders"]:
            what = f"{counted(failures['folders'], 'folder')} could not be listed"
        else:
            what = f"{counted(count, 'file')} could not be read"
        return cls(f"{what}. The first is {failures['first']}")


def are_few(failures: int, files: int) -> bool:
    return failures <= max(_FEW_FILES, files * _FEW_PERCENT / 100) and 2 * failures <= files


def _count_failures(rows: ScoredRows, records: Table) -> dict[str, Any]:
    """Count what could not be read, apart from objects in cold storage, which were not asked for."""
    (found,) = rows.database.fetch_rows(
        f"""WITH failed AS (
            SELECT row, image, read_error, ends_with(image, '/') AS is_folder,
                coalesce(contains(read_conditions, $archived), false) AS is_archived,
                coalesce(contains(read_conditions, $of_this_file), true) OR EXISTS (
                    FROM {records} AS earlier
                    WHERE earlier.files = now.files AND earlier.state = now.state AND earlier.run = $run - 1
                        AND 'unavailable' IN (earlier.status, earlier.pair_status)
                ) AS is_lasting
            FROM {rows.select("row", "image", "files", "state", "read_error", "read_conditions")} AS now
            WHERE read_error IS NOT NULL
        )
        SELECT count(*) FILTER (NOT is_archived) AS count,
            count(*) FILTER (is_folder) AS folders,
            count(*) FILTER (NOT is_archived AND NOT is_lasting) AS transient,
            arg_min(image || ': ' || read_error, (NOT is_folder, row)) FILTER (NOT is_archived) AS first
        FROM failed""",
        archived=ARCHIVED,
        of_this_file=OF_THIS_FILE,
        run=rows.plan.run,
    )
    return found


def _can_read_another(rows: ScoredRows, reader: Reader) -> bool:
    """Read a file that has been read before, as a control."""
    controls = rows.database.fetch_rows(
        f"""FROM {rows.select("read_error", "listed_status", "archived", "sha256", *FILE_COLUMNS["image"])}
        WHERE read_error IS NULL AND listed_status IS NULL AND archived IS NOT TRUE AND sha256 IS NOT NULL LIMIT 1"""
    )
    if not controls:
        return False
    try:
        fetch_one(reader, file_of(controls[0], "image"))
    except RowError:
        return False
    return True
