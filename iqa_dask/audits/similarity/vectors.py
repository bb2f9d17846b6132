"""Embeddings in a scratch file, so that the driver holds a block of them at a time."""

from collections.abc import Iterator

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.database.connection import Database, Table
from iqa_dask.models.backbone.network import WIDTH
from iqa_dask.tables import half_matrix

_BYTES = 2 * WIDTH
_BLOCK = 8192


class Vectors:
    """The column `embedding` of a table in which every row has one. A vector's position is its `rowid` there."""

    def __init__(self, table: Table, owner: Database | None = None) -> None:
        """Write the file, into the scratch folder of the `owner` if it is to outlast the table's database."""
        self.database = owner or table.database
        self._file = self.database.new_file()
        with self._file.open("wb") as file:
            for rows in table.slices(["embedding"], _BLOCK):
                file.write(half_matrix(rows["embedding"], WIDTH).tobytes())

    def __len__(self) -> int:
        return self._file.stat().st_size // _BYTES

    def take(self, positions: Array) -> Array:
        # Not through a memory map, whose pages would count as the driver's memory.
        stored = np.empty((len(positions), WIDTH), np.float16)
        with self._file.open("rb", buffering=0) as file:
            for vector, position in zip(stored, positions.tolist(), strict=True):
                file.seek(position * _BYTES)
                file.readinto(vector.data)
        return stored.astype(np.float32)

    def most_similar(self, vector: Array, count: int) -> list[tuple[int, float]]:
        """Compare one vector with all. Return the positions of the nearest, each with its cosine."""
        best: list[tuple[int, float]] = []
        for start, block in self._blocks():
            cosines = block @ vector.astype(np.float32)
            nearest = np.sort(np.argpartition(-cosines, min(count, len(cosines) - 1))[:count])
            best += [(start + int(place), min(float(cosines[place]), 1.0)) for place in nearest]
            best = sorted(best, key=lambda found: -found[1])[:count]
        return best

    def drop(self) -> None:
        self._file.unlink()

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        with self._file.open("rb") as file:
            for start in range(0, len(self), _BLOCK):
                yield start, np.fromfile(file, np.float16, _BLOCK * WIDTH).reshape(-1, WIDTH).astype(np.float32)
