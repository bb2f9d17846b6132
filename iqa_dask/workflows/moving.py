"""Keeping the scores of a source that is now mounted at another path, or given by another URL.

Equal ETags are equal contents. Equal dates are not: two folders of variants may agree in every name, size and date. So
where the old place has gone, as after a move, a sample of the files must have the hashes that were recorded. Where it
is still there, or the sample disagrees, every file is hashed, and only those that agree keep their scores.
"""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, Corpus
from iqa_dask.errors import UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan
from iqa_dask.results.relocation import likely_moves, take_over
from iqa_dask.storage.database import Table
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

if TYPE_CHECKING:
    from iqa_dask.engine.cluster import Cluster

_SAMPLE, _FILES_A_TASK = 32, 64
log = logging.getLogger(__name__)


def follow_move(
    folder: ResultsFolder, corpus: Corpus, plan: Plan, ledger: Ledger, cluster: Callable[[], "Cluster"] | None
) -> None:
    """Without a `cluster`, as in a dry run, no file is read and the likeness is trusted."""
    try:
        last = folder.plan(corpus.database)
    except UsageError:  # without it, the rows are scored again
        return
    if last is None:
        return
    has_same_rows = len(last.rows) == len(plan.rows) and not corpus.skipped.total()
    moves = likely_moves(last, plan, ledger.records, corpus.reader.rows_are_positions and has_same_rows)
    last.rows.drop()
    if not len(moves):
        return
    by_etag = all(corpus.reader.root(side).url.startswith("s3://") for side in SIDES)
    confirmed = str(moves)
    if cluster and not by_etag:
        doubtful = _files_of(moves, corpus)
        if _is_another_place(last.source, plan.source) or not _sample_agrees(doubtful, corpus):
            log.info(
                f"The source is not where it was, so {counted(len(moves), 'image is', 'images are')} compared by hash."
            )
            confirmed = f"(FROM {moves} SEMI JOIN {_agreeing(doubtful, corpus, cluster())} USING (row))"
    take_over(ledger, confirmed)


def _files_of(moves: Table, corpus: Corpus) -> Table:
    return corpus.database.keep(
        "doubtful",
        f"""SELECT listed.*, row, sha256, reference_sha256
        FROM {moves} JOIN {corpus.rows} AS listed ON listed.rowid = row ORDER BY row""",
    )


def _is_another_place(old: str, new: str) -> bool:
    """If only the references have moved, we cannot look where they were."""
    was, now = Location(old), Location(new)
    if old == new or not was.is_local:
        return True
    return was.below(now) != "" and next(was.walk(), None) is not None


def _sample_agrees(files: Table, corpus: Corpus) -> bool:
    from iqa_dask.engine.batch_task import hash_files

    sample = files.take(range(0, len(files), -(-len(files) // _SAMPLE)))
    return len(hash_files(corpus.reader, sample)) == len(sample)


def _agreeing(files: Table, corpus: Corpus, cluster: "Cluster") -> Table:
    from iqa_dask.engine.batch_task import hash_files

    agreeing = corpus.database.create("agreeing", pa.schema({"row": pa.int64()}))
    cluster.each(hash_files, ((corpus.reader, rows) for rows in files.slices(size=_FILES_A_TASK)), agreeing.append)
    return agreeing
