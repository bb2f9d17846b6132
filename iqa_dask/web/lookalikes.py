"""The pictures that look like one. Embeddings are read from the journal when they are first asked for."""

import threading

import numpy as np
import pyarrow as pa

from iqa_dask.audits.similarity.vectors import Vectors
from iqa_dask.database.connection import Table, open_database
from iqa_dask.tables import TEXT
from iqa_dask.web.catalog import Catalog

_LOADING_MEMORY = "300MB"


class Lookalikes:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._lock = threading.Lock()
        self._loaded: tuple[Table, Vectors] | None = None
        self._has_looked = False

    def of(self, name: str, count: int) -> dict[str, float] | None:
        """Return the names of the likest pictures with their similarities, or None if there are no embeddings."""
        with self._lock:
            if not self._has_looked:
                self._loaded, self._has_looked = self._load(), True
        if self._loaded is None:
            return None
        names, vectors = self._loaded
        own = names.database.fetch_value(f"SELECT min(rowid) FROM {names} WHERE image = $name", name=name)
        if own is None:
            return {}
        nearest = dict(vectors.most_similar(vectors.take(np.array([own]))[0], count + 1))
        positions = [position for position in nearest if position != own][:count]
        return dict(zip(names.take(positions)["image"].to_pylist(), map(nearest.__getitem__, positions), strict=True))

    def _load(self) -> tuple[Table, Vectors] | None:
        # In a database of its own, so that the pages go on answering meanwhile.
        ours = self._catalog.database
        with open_database(ours.folder, _LOADING_MEMORY) as database:
            rows = self._catalog.folder.rows(database)
            if rows is None or rows.embedding is None:
                return None
            embedded = database.create_table_as(
                "embedded", f"FROM {rows.select('image', embedding=rows.embedding)} WHERE octet_length(embedding) > 0"
            )
            names = ours.from_slices("names", pa.schema({"image": TEXT}), embedded.slices(["image"]))
            return names, Vectors(embedded, ours)
