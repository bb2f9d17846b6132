"""Sources that come with an index of their rows, which is taken in a slice at a time and keeps its order."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.columns import carried_columns, opinions_of
from iqa_dask.corpus.corpus import FILES, Corpus, Reader, Selection, files_table, rows_of
from iqa_dask.corpus.globs import selector
from iqa_dask.corpus.sheet import Sheet
from iqa_dask.storage.database import Database
from iqa_dask.storage.spool import Spool
from iqa_dask.tables import TEXT, Column, mapped, mask


class Index:
    def __init__(self, database: Database, selection: Selection) -> None:
        self._database, self._selection = database, selection
        self.images, self._references = database.create("images", FILES), database.create("references", FILES)
        self.skipped: Counter[str] = Counter()

    def selected(self, names: Column) -> Array:
        """Those that --include and --exclude let through. The others are counted."""
        if not self._selection.include and not self._selection.exclude:
            return np.ones(len(names), bool)
        chosen = mask(mapped(selector(self._selection), pa.bool_(), names))
        self.skipped += Counter(excluded=int((~chosen).sum()))
        return chosen

    def add(self, images: pa.Table, references: pa.Table | None) -> None:
        self.images.append(images)
        self._references.append(files_table(len(images)) if references is None else references)

    @property
    def has_references(self) -> bool:
        return bool(self._database.value(f"SELECT count(name) FROM {self._references}"))

    def corpus(self, reader: Reader, carried: Spool | None, unpaired: str = "") -> Corpus:
        """`unpaired` is a reason of ours for rows without a reference, where all should have one."""
        reason = unpaired or "The manifest names no reference for it; add one."
        lacking = f"CASE WHEN reference.name IS NULL THEN '{reason}' END"
        has_references = bool(unpaired) or self.has_references
        joined = f"{self.images} AS image POSITIONAL JOIN {self._references} AS reference"
        rows = rows_of(self._database, joined, unpaired=lacking if has_references else "NULL")
        self.images.drop()
        self._references.drop()
        return Corpus(rows, reader, has_references, carried, self.skipped)


class Carried:
    """The other columns of a table. Whether one holds numbers is known only once all of it has been seen."""

    def __init__(self, database: Database, roles: Mapping[str, str], selection: Selection) -> None:
        self._database, self._roles, self._selection = database, roles, selection
        self._cells: Spool | None = None
        self._kinds: dict[str, set[pa.DataType]] = {}

    def add(self, sheet: Sheet, chosen: Array) -> None:
        opinions_of(sheet, self._roles)  # here, where a wrong one can be refused by its line
        paths = [title for role, title in self._roles.items() if role in ("image", "reference")]
        cells = sheet.plain_cells().drop_columns(list(dict.fromkeys(paths)))
        for title in cells.column_names:
            if title not in self._roles.values() and TEXT not in self._kinds.get(title, ()):
                self._kinds.setdefault(title, set()).add(sheet.kind(title))
        if cells.num_columns:
            if self._cells is None:
                self._cells = Spool(self._database, cells.schema)
            self._cells.append(cells.filter(chosen))

    def table(self) -> Spool | None:
        if self._cells is None or not len(self._cells):
            return None
        kinds = {title: _widest(found) for title, found in self._kinds.items()}
        sheets = (Sheet("", cells, pa.nulls(len(cells))) for cells in self._cells.slices())
        typed = (carried_columns(sheet, self._roles, self._selection, kinds=kinds) for sheet in sheets)
        carried = Spool.of(self._database, typed)
        self._cells.drop()
        return carried


def _widest(kinds: set[pa.DataType]) -> pa.DataType:
    """Whole numbers with gaps are floats."""
    if TEXT in kinds or kinds == {pa.null()}:
        return TEXT
    return next(iter(kinds)) if len(kinds) == 1 else pa.float64()
