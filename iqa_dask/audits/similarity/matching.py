"""Finding the pictures that were made from each other, and remembering that for the next audit.

Embeddings only propose, since two shots of one scene can be nearer than a crop is to its source. A picture is searched
for once: `matches` has a row without `other_sha256` for each content whose proposals have all been compared.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from iqa_dask.audits.duplicates.index import candidate_pairs, clusters_of
from iqa_dask.audits.similarity.neighbours import nearest_pairs
from iqa_dask.audits.similarity.vectors import Vectors
from iqa_dask.corpus.corpus import FILE_COLUMNS, Reader
from iqa_dask.database.connection import Table
from iqa_dask.engine.calls import Call
from iqa_dask.errors import RowError
from iqa_dask.job.run import Job
from iqa_dask.results.rows import ScoredRows
from iqa_dask.tables import TEXT, from_rows
from iqa_dask.text import counted

Row = Mapping[str, Any]

MATCHES = pa.schema(
    {
        "scope": TEXT,  # what it was looked for in
        "sha256": pa.large_binary(),
        "other_sha256": pa.large_binary(),
        "transform": TEXT,
        "is_derived": pa.bool_(),  # from the other, and not the other from it
    }
)
LEAST_COSINE = 0.65
NEIGHBOURS = 6

_VERSION = 1  # raise it whenever verdicts change, so that stored ones are made again
_COMPARED = 3  # of each picture's neighbours
_BEHIND_THE_BEST = 0.12
_MAX_PIXELS = 200_000_000
_PAIRS_PER_TASK = 32
_ROWS_PER_APPEND = 5_000
_TO_READ = ("image", "sha256", *FILE_COLUMNS["image"])

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pictures:
    """A row of `table` for each content, with what is needed to propose it and to read it."""

    table: Table
    reader: Reader

    @classmethod
    def of(cls, rows: ScoredRows, files: str, reader: Reader, chosen: str) -> "Pictures":
        """Take those with an embedding. `chosen` is SQL for each `row` and the `family` that it is known to be of."""
        assert rows.embedding
        database = rows.database
        known = rows.select("row", "image", "sha256", "width", "height", "taken", "perceptual_hash")
        # The embeddings join last, so that no sort has to carry them.
        firsts = database.create_table_as(
            "firsts",
            f"""SELECT known.*, family, {", ".join(FILE_COLUMNS["image"])}
            FROM {known} AS known JOIN {chosen} USING (row) JOIN {files} USING (row)
            WHERE width::BIGINT * height <= {_MAX_PIXELS}
            QUALIFY row = min(row) OVER (PARTITION BY sha256)""",
        )
        embeddings = rows.select("row", embedding=rows.embedding)
        table = database.create_table_as(
            "pictures", f"FROM {embeddings} JOIN {firsts} USING (row) WHERE octet_length(embedding) > 0"
        )
        firsts.drop()
        return cls(table, reader)


class Matcher:
    """`matches` gathers those of this audit. Those of the `earlier` one are used again where they hold."""

    def __init__(self, job: Job, earlier: Table | None) -> None:
        self._job = job
        self._database = job.database
        self._earlier = earlier
        self.matches = job.database.create_table("matches", MATCHES)

    def match(self, pictures: Pictures, others: Pictures, scope: str) -> tuple[str, int]:
        """Return SQL for the matches of some pictures among others, and how many could not be looked for."""
        scope = f"{scope} {_VERSION}"
        if self._earlier is not None:
            self._database.execute(
                f"""INSERT INTO {self.matches} FROM {self._earlier}
                WHERE scope = $scope AND sha256 IN (SELECT sha256 FROM {pictures.table})""",
                scope=scope,
            )
        of_scope = f"FROM {self.matches} WHERE scope = '{scope}'"
        pending = self._database.create_table_as(
            "pending", f"FROM {pictures.table} WHERE sha256 NOT IN (SELECT sha256 {of_scope} AND other_sha256 IS NULL)"
        )
        unchecked = len(pending)
        if unchecked and not self._job.faults.outage:
            unchecked = self._search(Pictures(pending, pictures.reader), others, scope, pictures is others)
        pending.drop()
        return f"(SELECT DISTINCT * {of_scope} AND other_sha256 IS NOT NULL)", unchecked

    def _search(self, pending: Pictures, others: Pictures, scope: str, is_among_themselves: bool) -> int:
        database = self._database
        pairs = _proposals(pending.table, others.table, is_among_themselves)
        failed = database.create_table("failed", MATCHES)
        if len(pairs):
            self._compare(pairs, [pending.reader, others.reader], scope, not is_among_themselves, failed)
        database.execute(
            f"""INSERT INTO {self.matches} BY NAME
            SELECT $scope AS scope, sha256 FROM {pending.table} ANTI JOIN {failed} USING (sha256)""",
            scope=scope,
        )
        pairs.drop()
        return int(database.fetch_value(f"SELECT count(DISTINCT sha256) FROM {failed}"))

    def _compare(self, pairs: Table, readers: list[Reader], scope: str, seeks_copies: bool, failed: Table) -> None:
        from iqa_dask.audits.similarity.pair_tasks import compare_pairs  # which loads OpenCV

        log.info(f"Comparing {counted(len(pairs), 'pair')} of pictures that look alike.")
        found: list[tuple[Any, ...]] = []
        failures: list[tuple[Any, ...]] = []
        first_failure = ""

        def flush() -> None:
            for table, waiting in ((self.matches, found), (failed, failures)):
                table.append(from_rows(waiting, MATCHES))
                waiting.clear()

        def take(batch: list[tuple[Row, Row]], outcomes: list[Any] | RowError) -> None:
            nonlocal first_failure
            for place, (first, second) in enumerate(batch):
                outcome = outcomes if isinstance(outcomes, RowError) else outcomes[place]
                if isinstance(outcome, RowError):
                    failures.append((scope, first["sha256"], None, None, None))
                    first_failure = first_failure or f"{first['image']} and {second['image']}: {outcome.reason}"
                elif outcome:
                    found.append((scope, first["sha256"], second["sha256"], outcome[0].value, outcome[1]))
            if len(found) + len(failures) > _ROWS_PER_APPEND:
                flush()

        runner = self._job.runner
        compare = partial(compare_pairs, readers, self._job.rules, seeks_copies)
        batches = ([Call(batch, (batch,), images=len(batch))] for batch in _batches(pairs))
        runner.map("Comparing it", compare, batches, take, progress=runner.progress(len(pairs)))
        flush()
        if first_failure:
            log.warning(f"Some pairs could not be compared; the next audit tries again. The first is {first_failure}")


def _proposals(pending: Table, others: Table, is_among_themselves: bool) -> Table:
    """List the pairs that are worth reading, as `first` and `second`, with those that share a picture together."""
    database = pending.database
    queries, targets = Vectors(pending), Vectors(others)
    near = nearest_pairs(queries, targets, NEIGHBOURS, LEAST_COSINE)
    queries.drop()
    targets.drop()
    if not is_among_themselves:
        _add_near_hashes(near, pending, others)
    # Capture times that differ tell of two shots. A fraction of a second may have been dropped.
    may_be_one_shot = "starts_with(own.taken, other.taken) OR starts_with(other.taken, own.taken)"
    is_new = "own.family <> other.family" if is_among_themselves else "true"
    once = "PARTITION BY least(one, other), greatest(one, other)" if is_among_themselves else "PARTITION BY one, other"
    chosen = database.create_table_as(
        "chosen",
        f"""FROM (
            SELECT own.row AS one, {"" if is_among_themselves else "-1 - "}other.row AS other, query, target
            FROM {near} JOIN {pending} AS own ON own.rowid = query JOIN {others} AS other ON other.rowid = target
            WHERE {is_new} AND ({may_be_one_shot}) IS NOT FALSE
            QUALIFY row_number() OVER (PARTITION BY query ORDER BY cosine DESC, target) <= {_COMPARED}
                AND cosine >= max(cosine) OVER (PARTITION BY query) - {_BEHIND_THE_BEST}
        ) QUALIFY row_number() OVER ({once} ORDER BY one) = 1""",
    )
    near.drop()
    first, second = (", ".join(f"{name} := {side}.{name}" for name in _TO_READ) for side in ("own", "theirs"))
    return database.create_table_as(
        "proposals",
        f"""SELECT struct_pack({first}) AS first, struct_pack({second}) AS second
        FROM {chosen} JOIN {clusters_of(chosen)} AS clusters ON clusters.row = one
        JOIN {pending} AS own ON own.rowid = query JOIN {others} AS theirs ON theirs.rowid = target
        ORDER BY cluster, least(one, other), greatest(one, other)""",
    )


def _add_near_hashes(near: Table, pending: Table, others: Table) -> None:
    """Propose whole copies by their hashes too, since a turn or heavy compression moves an embedding far."""
    database = near.database
    hashes = database.create_table_as(
        "hashes",
        f"""SELECT rowid AS row, unhex(perceptual_hash) AS hash FROM {pending} WHERE perceptual_hash <> ''
        UNION ALL SELECT -1 - rowid, unhex(perceptual_hash) FROM {others} WHERE perceptual_hash <> ''""",
    )
    pairs = candidate_pairs(hashes)
    across = f"SELECT other AS query, -1 - one AS target FROM {pairs} WHERE one < 0 AND other >= 0"
    database.execute(f"DELETE FROM {near} WHERE (query, target) IN ({across})")
    # They rank as the nearest do, without crowding out those that their embeddings propose.
    database.execute(
        f"""INSERT INTO {near} SELECT query, target, coalesce(best, 1) + 1e-3
        FROM ({across}) LEFT JOIN (SELECT query, max(cosine) AS best FROM {near} GROUP BY query) USING (query)"""
    )
    hashes.drop()
    pairs.drop()


def _batches(pairs: Table) -> Iterator[list[tuple[Row, Row]]]:
    for piece in pairs.slices(size=100 * _PAIRS_PER_TASK):
        rows = [(pair["first"], pair["second"]) for pair in piece.to_pylist()]
        yield from (rows[start : start + _PAIRS_PER_TASK] for start in range(0, len(rows), _PAIRS_PER_TASK))
