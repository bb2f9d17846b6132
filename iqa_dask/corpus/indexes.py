"""Sources that come with an index of their rows, which is taken in a slice at a time and keeps its order."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.corpus.corpus import FILES, Corpus, Reader, build_rows, files_table
from iqa_dask.corpus.globs import selector
from iqa_dask.corpus.sheets.roles import carried_columns, numbers_of
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.database.connection import Database
from iqa_dask.database.spool import Spool
from iqa_dask.options.shared import Selection
from iqa_dask.tables import TEXT, ArrowColumn, mapped, mask

_WANTED = pa.field("wanted", TEXT)  # what --match finds in the name
_REFERENCE = pa.field("reference", pa.struct(list(FILES)))


class Index:
    def __init__(self, database: Database, selection: Selection) -> None:
        self._database = database
        self._selection = selection
        # Each image's row holds its reference as a struct, so that nothing has to match the two up again.
        self._files = database.create_table("indexed", FILES.append(_WANTED).append(_REFERENCE))
        self.skipped: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._files)

    @property
    def images_in_order(self) -> str:
        """Write SQL for the images alone, each with its `place`, for pairing them by name."""
        return f"(SELECT * EXCLUDE (reference), rowid AS place FROM {self._files})"

    def selected(self, names: ArrowColumn) -> Array:
        """Mark the names that --include and --exclude let through, and count the others."""
        if not self._selection.include and not self._selection.exclude:
            return np.ones(len(names), bool)
        chosen = mask(mapped(selector(self._selection), pa.bool_(), names))
        self.skipped += Counter(excluded=int((~chosen).sum()))
        return chosen

    def add(self, images: pa.Table, references: pa.Table | None) -> None:
        references = files_table(len(images)) if references is None else references
        columns = [column.combine_chunks() for column in references.columns]
        self._files.append(images.append_column(_REFERENCE, pa.StructArray.from_arrays(columns, fields=list(FILES))))

    @property
    def has_references(self) -> bool:
        return bool(self._database.fetch_value(f"SELECT count(reference.name) FROM {self._files}"))

    def corpus(self, reader: Reader, carried: Spool | None, unpaired: str = "") -> Corpus:
        """Make the corpus. `unpaired` is a reason of ours for rows without a reference, where all should have one."""
        reason = unpaired or "The manifest names no reference for it; add one."
        lacking = f"CASE WHEN reference.name IS NULL THEN '{reason}' END"
        has_references = bool(unpaired) or self.has_references
        rows = build_rows(self._database, f"{self._files} AS image", unpaired=lacking if has_references else "NULL")
        self._files.drop()
        return Corpus(rows, reader, has_references, carried, self.skipped)


class Carried:
    """The other columns of a table. Whether one holds numbers is known only once all of it has been seen."""

    def __init__(self, database: Database, roles: Mapping[str, str], selection: Selection) -> None:
        self._database, self._roles, self._selection = database, roles, selection
        self._cells: Spool | None = None
        self._kinds: dict[str, set[pa.DataType]] = {}

    def add(self, sheet: Sheet, chosen: Array) -> None:
        numbers_of(sheet, self._roles)  # here, where a wrong one can be refused by its line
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
    """Choose the type that holds every slice of a column. Whole numbers with gaps are floats."""
    if TEXT in kinds or kinds == {pa.null()}:
        return TEXT
    return next(iter(kinds)) if len(kinds) == 1 else pa.float64()
