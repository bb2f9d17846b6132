"""All the conditions of a command, on the rows of a table."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.database.connection import Database, SlicedTable
from iqa_dask.results.where.parser import Parser
from iqa_dask.results.where.plain import ReadColumns, Test, plain_conditions
from iqa_dask.results.where.terms import Names, Term
from iqa_dask.tables import among, mask
from iqa_dask.text import counted

log = logging.getLogger(__name__)


class Filter:
    """A row must meet every condition. `conditions` has their texts, and `titles` the columns that they read."""

    def __init__(self, texts: str | Sequence[str], schema: pa.Schema, read: ReadColumns, database: Database) -> None:
        names = Names(schema, read, database)
        parts = []
        for text in [texts] if isinstance(texts, str) else texts:
            if (plain := plain_conditions(text, schema, read)) is None:
                parts += Parser(text, names).conditions()
            else:
                parts += [(part, _as_term(title, test)) for part, title, test in plain]
        self.conditions = [text for text, _ in parts]
        self._terms = [term for _, term in parts]
        self.titles = {title for term in self._terms for title in term.titles}

    @classmethod
    def on(cls, table: SlicedTable, texts: str | Sequence[str]) -> "Filter":
        return cls(texts, table.schema, lambda titles: table.slices(), table.database)

    def first_unmet(self, rows: pa.Table, start: int) -> Array:
        """Give each row of a slice the index of the first condition that it does not meet, or -1."""
        unmet = np.full(len(rows), -1)
        for index, term in reversed(list(enumerate(self._terms))):
            unmet[~mask(term.values(rows, start))] = index
        return unmet

    def apply(self, slices: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Yield the rows that meet it, and then warn of an outcome that can hardly have been meant."""
        start = kept = unscored = 0
        for everything in slices:
            rows = everything.filter(self.first_unmet(everything, start) < 0) if self._terms else everything
            start += len(everything)
            kept += len(rows)
            unscored += int((~among(rows["status"], "ok", "partial")).sum())
            yield rows
        if self._terms and not kept:
            log.warning("No row meets --where.")
        if unscored and "poor" in self.titles and "status" not in self.titles:
            files = counted(unscored, "row that is kept has", "rows that are kept have")
            log.warning(f"{files} no score, and only for that is not poor; add --where status=ok.")


def _as_term(title: str, test: Test) -> Term:
    return Term("truth", lambda rows, start: test(rows[title]), frozenset([title]))
