"""The journal: immutable Parquet objects, each written by one task."""

import logging
import uuid
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.errors import CorruptError
from iqa_dask.results.records import together
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import Column, from_parquet, groups, lean, mask, numbers, release_memory, to_parquet, valid

_OBJECT_ROWS, _MERGE_EVERY = 1 << 20, 256
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Journal:
    folder: Location

    def append(self, records: pa.Table) -> None:
        (self.folder / f"{uuid.uuid4().hex}.parquet").write(to_parquet(records))

    def read(self) -> tuple[pa.Table, list[str]]:
        """Every record, and the objects they came from."""
        while True:
            names = [name for name in self.folder.names() if name.endswith(".parquet")]
            try:
                records = self._read(names)
                release_memory()
                return records, names
            except MissingError:  # compacted meanwhile
                if set(names) <= set(self.folder.names()):
                    raise

    def replace(self, names: list[str], records: pa.Table) -> None:
        """A crash in between leaves some records twice, which does no harm."""
        for start in range(0, len(records), _OBJECT_ROWS):
            self.append(records[start : start + _OBJECT_ROWS])
        self.folder.delete_all(names)

    def _read(self, names: list[str]) -> pa.Table:
        merged: list[pa.Table] = []
        small: list[pa.Table] = []
        for name, data in zip(names, self.folder.read_all(names), strict=True):
            try:
                small.append(from_parquet(data))
            except CorruptError:
                log.warning(f"{self.folder / name} is damaged, so the rows in it count as not scored.")
            if len(small) == _MERGE_EVERY:
                merged.append(together(small).combine_chunks())
                small.clear()
        return lean(together([*merged, *small]))


def newest_first(records: pa.Table) -> Array:
    return np.lexsort((numbers(records["checked"], 0), numbers(records["run"])))[::-1]


def compacted(records: pa.Table, keys: Column, run: int) -> pa.Table:
    """Without what no run can use: records of files that have since changed, and those that others repeat.

    Records of files that are not in `keys` stay, since a wider run may want them again.
    """
    superseded = np.isin(_files_of(records["key"]), _files_of(keys)) & ~mask(pc.is_in(records["key"], keys))
    spent = mask(pc.match_substring(records["depends"], "once")) & (numbers(records["run"]) != run)
    order = newest_first(records)
    order = order[~(superseded | spent)[order]]
    conditions = groups(records["depends"])
    group = groups(records["key"]).astype(np.int64) * (conditions.max(initial=0) + 1) + conditions
    needed = np.zeros(len(records), bool)
    told = [name for name in records.column_names if name.startswith(("score:", "features:"))]
    for name in ("checked", "sha256", "reference_sha256", "status", "pair_status", *told):
        telling = order[valid(records[name])[order]]
        needed[telling[np.unique(group[telling], return_index=True)[1]]] = True
    return records if needed.all() else records.filter(needed)


def _files_of(keys: Column) -> Array:
    halves = [
        np.frombuffer(chunk.buffers()[1], "<i8")[2 * chunk.offset :][: 2 * len(chunk) : 2]
        for chunk in keys.chunks
        if len(chunk)
    ]
    return np.concatenate([np.empty(0, "<i8"), *halves])
