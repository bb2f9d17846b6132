"""Whether the storage failed, or only some files did.

A failure is the files' own if there are few of them, a neighbour can be read now, and either the storage blamed each
file or each also failed in the run before. Anything else is an outage, and the job is not finished.
"""

from dataclasses import dataclass

from iqa_dask.corpus.corpus import Corpus, file_of
from iqa_dask.engine.fetcher import fetch_one
from iqa_dask.errors import RowError
from iqa_dask.results.records import ARCHIVED, OF_THIS_FILE
from iqa_dask.results.state import State
from iqa_dask.storage.database import Table
from iqa_dask.text import counted

_FEW, _FEW_IN_A_HUNDRED = 10, 1


@dataclass(frozen=True)
class Faults:
    unreadable: int = 0
    archived: int = 0
    outage: str = ""  # a sentence, if there is one

    @classmethod
    def of(cls, corpus: Corpus, state: State, records: Table) -> "Faults":
        if not state.count("read_error IS NOT NULL"):
            return cls()
        (found,) = state.database.rows(
            f"""WITH failed AS (
                SELECT row, state.image, read_error, ends_with(state.image, '/') AS is_folder,
                    coalesce(contains(read_conditions, $archived), false) AS is_archived,
                    coalesce(contains(read_conditions, $of_this_file), true) OR EXISTS (
                        FROM {records} AS earlier
                        WHERE earlier.files = plan.files AND earlier.state = plan.state AND earlier.run = $run - 1
                            AND 'unavailable' IN (earlier.status, earlier.pair_status)
                    ) AS is_lasting
                FROM {state.table} AS state POSITIONAL JOIN {state.plan.rows} AS plan WHERE read_error IS NOT NULL
            )
            SELECT count(*) FILTER (is_archived) AS archived,
                count(*) FILTER (NOT is_archived) AS count,
                count(*) FILTER (is_folder) AS folders,
                count(*) FILTER (NOT is_archived AND NOT is_lasting) AS passing,
                arg_min(image || ': ' || read_error, (NOT is_folder, row)) FILTER (NOT is_archived) AS first
            FROM failed""",
            archived=ARCHIVED,
            of_this_file=OF_THIS_FILE,
            run=state.plan.run,
        )
        count, total = found["count"], len(state.table)
        is_few = count <= max(_FEW, total * _FEW_IN_A_HUNDRED / 100) and 2 * count <= total
        if not count or (is_few and not found["folders"] and not found["passing"] and _can_read_another(corpus, state)):
            return cls(count, found["archived"])
        what = (
            f"{counted(found['folders'], 'folder')} could not be listed"
            if found["folders"]
            else f"{counted(count, 'file')} could not be read"
        )
        return cls(0, found["archived"], f"{what}. The first is {found['first']}")


def _can_read_another(corpus: Corpus, state: State) -> bool:
    row = state.database.value(
        f"""SELECT row FROM {state.table} POSITIONAL JOIN {corpus.rows} AS listed
        WHERE read_error IS NULL AND listed.status IS NULL AND archived IS NOT TRUE AND sha256 IS NOT NULL LIMIT 1"""
    )
    if row is None:
        return False
    try:
        fetch_one(corpus.reader, file_of(corpus.rows.take([row]).to_pylist()[0], "image"))
    except RowError:
        return False
    return True
