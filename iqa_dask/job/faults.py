"""Whether the storage failed, or only some files did.

A failure is the files' own if there are few of them, a neighbour can be read now, and either the storage blamed each
file or each also failed in the run before. Anything else is an outage, and the job is not finished.
"""

from dataclasses import dataclass
from typing import Any

from iqa_dask.corpus.corpus import FILE_COLUMNS, SIDES, File, Reader, file_of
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
        if outage := _find_mass_disappearance(rows, records, reader):
            return cls(outage)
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


def _find_mass_disappearance(rows: ScoredRows, records: Table, reader: Reader) -> str:
    """Tell whether the listed files that were gone when they were read had really been deleted.

    A bucket that is lost or a disk that is unmounted answers "no such file" too. Then they are many, or no other can
    be read, or they are back already.
    """
    of_this_run = f"FROM {records} WHERE run = {int(rows.plan.run)} AND 'missing' IN (status, pair_status)"
    if not rows.database.fetch_value(f"SELECT count(*) {of_this_run}"):
        return ""
    columns = rows.select("files", "state", *SIDES, *FILE_COLUMNS["image"], *FILE_COLUMNS["reference"])
    (first,) = rows.database.fetch_rows(
        f"""SELECT listed.*, if(status = 'missing', 'image', 'reference') AS side, count(*) OVER () AS count
        FROM {columns} AS listed JOIN (SELECT DISTINCT files, state, status {of_this_run}) USING (files, state)
        LIMIT 1"""
    )
    is_back = _can_read(reader, file_of(first, first["side"]))
    if are_few(first["count"], len(rows)) and not is_back and _can_read_another(rows, reader):
        return ""
    files = counted(first["count"], "listed file")
    return f"{files} could not be found, such as {first[first['side']]}; check the storage, and run again."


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
        f"""FROM {rows.select("read_error", "listed_status", "archived", "sha256", "checked", *FILE_COLUMNS["image"])}
        WHERE read_error IS NULL AND listed_status IS NULL AND archived IS NOT TRUE AND sha256 IS NOT NULL
        ORDER BY checked DESC LIMIT 1"""
    )
    return bool(controls) and _can_read(reader, file_of(controls[0], "image"))


def _can_read(reader: Reader, file: File) -> bool:
    try:
        fetch_one(reader, file)
    except RowError:
        return False
    return True
