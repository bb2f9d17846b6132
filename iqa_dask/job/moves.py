"""Keeping the scores of a source that is now mounted at another path, or given by another URL.

Equal ETags are equal contents. Equal dates are not: two folders of variants may agree in every name, size and date. So
where the old place has gone, as after a move, a sample of the files must have the hashes that were recorded. Where it
is still there, or the sample disagrees, every file is hashed, and only those that agree keep their scores.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, Corpus, file_of
from iqa_dask.database.connection import SLICE_ROWS, Table
from iqa_dask.engine.calls import Call, run_calls
from iqa_dask.engine.fetcher import Content
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import RowError, UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan
from iqa_dask.results.relocation import likely_moves, take_over
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

_SAMPLE_SIZE = 32
_ROWS_PER_TASK = 64
log = logging.getLogger(__name__)


def follow_move(folder: ResultsFolder, corpus: Corpus, plan: Plan, ledger: Ledger, runner: Runner | None) -> None:
    """Let rows take over the records of their old keys. Without a runner, as in a dry run, no file is checked."""
    try:
        last_plan = folder.plan(corpus.database)
    except UsageError:  # without it, the rows are scored again
        return
    if last_plan is None:
        return
    has_same_rows = len(last_plan.rows) == len(plan.rows) and not corpus.skipped.total()
    by_position = corpus.reader.rows_are_positions and has_same_rows
    moves = likely_moves(last_plan, plan, corpus.rows, ledger.records, by_position)
    last_plan.rows.drop()
    if not len(moves):
        return
    confirmed = str(moves)
    has_etags = all(corpus.reader.root(side).url.startswith("s3://") for side in SIDES)
    if (
        runner
        and not has_etags
        and (_may_be_a_variant(last_plan.source, plan.source) or not _sample_agrees(moves, corpus))
    ):
        log.info(
            f"The source is not where it was, so {counted(len(moves), 'image is', 'images are')} compared by hash."
        )
        confirmed = f"(FROM {moves} SEMI JOIN {_agreeing_rows(moves, corpus, runner)} USING (row))"
    take_over(ledger, confirmed)


def _may_be_a_variant(old: str, new: str) -> bool:
    """Tell whether the old source is still there, or cannot be looked at."""
    was, now = Location(old), Location(new)
    # If the source is the same, the references have moved, and the plan does not say from where.
    if old == new or not was.is_local:
        return True
    return was.below(now) != "" and next(was.walk(), None) is not None


def _sample_agrees(moves: Table, corpus: Corpus) -> bool:
    """Hash a few files here, which is quicker than starting a cluster."""
    sample = moves.take(range(0, len(moves), math.ceil(len(moves) / _SAMPLE_SIZE)))
    calls = list(map(_hashing_call, sample.to_pylist()))
    return all(outcome is True for outcome in run_calls(_has_hashes, calls, corpus.reader, is_timed=False))


def _agreeing_rows(moves: Table, corpus: Corpus, runner: Runner) -> Table:
    """Hash every file on the workers. A row that cannot be read does not agree, and is scored like a new one."""
    agreeing = corpus.database.create_table("agreeing", pa.schema({"row": pa.int64()}))
    waiting: list[int] = []

    def flush() -> None:
        agreeing.append(pa.table([waiting], schema=agreeing.schema))
        waiting.clear()

    def take(row: int, outcome: bool | RowError) -> None:
        if outcome is True:
            waiting.append(row)
        if len(waiting) >= SLICE_ROWS:
            flush()

    batches = (list(map(_hashing_call, rows.to_pylist())) for rows in moves.slices(size=_ROWS_PER_TASK))
    runner.map("Hashing it", _has_hashes, batches, take, reader=corpus.reader)
    flush()
    return agreeing


def _hashing_call(row: Mapping[str, Any]) -> Call:
    hashes = {"image": row["sha256"], "reference": row["reference_sha256"]}
    sides = [side for side in SIDES if hashes[side]]
    return Call(row["row"], ([hashes[side] for side in sides],), [file_of(row, side) for side in sides])


def _has_hashes(hashes: Sequence[bytes], *contents: Content) -> bool:
    return [content.sha256 for content in contents] == list(hashes)
