"""The rows of a data set, in order: where each lies in the source, and what is to be added to it."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from iqa_dask.corpus.corpus import FILE_COLUMNS
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.corpus.sources.reopening import NamedReader
from iqa_dask.corpus.sources.shards.reader import ShardReader
from iqa_dask.database.connection import SlicedTable, Table
from iqa_dask.database.spool import Spool
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.results.export import without_nan
from iqa_dask.results.source import SHARD_OF_PATH, StoredSource
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, attributes, valid
from iqa_dask.text import counted

_NOT_ADDED = ("image", "reference", "status", "reason", "notes", "bytes", "reference_bytes")
_NAMES = pa.schema({"image": TEXT})
_NAMES_PER_SLICE = 10_000
_IS_MEMBER = "starts_with(image_path, chr(0))"
# WebDataset's key: a name up to the first dot of its last part.
_KEY = "regexp_extract(image, '(?s)^(.*(/|::))?[^/.]*')"


class Rows(NamedTuple):
    """Some rows of a data set, as a worker gets them."""

    places: pa.Table  # `row`, `image`, `sha256`, what `file_of` needs, and its key's `siblings` and `sidecars`
    added: pa.Table  # the scores, and where the sample came from
    carried: pa.Table  # a manifest's own columns


class Contents:
    def __init__(self, table: SlicedTable, verdicts: Table, source: StoredSource) -> None:
        self._database = table.database
        self.places = _places(verdicts, source)
        titles = table.schema.names
        own = titles.index("poor") + 1
        self._added = [title for title in titles[:own] if title not in _NOT_ADDED]
        # A shard's fields go with their members or columns.
        self._carried = [] if isinstance(source.reader, ShardReader) else titles[own:]
        self._source = attributes(table.schema).get("source", "")
        self._rows = Spool.of(self._database, _chosen(table, verdicts))

    def __len__(self) -> int:
        return len(self._rows)

    def slice(self, start: int, stop: int) -> Rows:
        rows = self._rows.slice(start, stop)
        added = rows.select(["image", *self._added]).rename_columns(["origin", *self._added])
        added = added.append_column("source", pa.array([self._source] * len(rows), TEXT))
        return Rows(self.places.slice(start, stop), added, rows.select(self._carried))

    @property
    def total_bytes(self) -> int:
        return int(self._database.fetch_value(f"SELECT sum(bytes) FROM {self.places}"))

    def remarks(self, format: str) -> Iterator[str]:
        """Say where the samples are not laid out as in their source."""
        if format == "tar" and len(extensions := self.extensions()) > 1:
            yield (
                f"The images were {', '.join(extensions)}. Loaders want one name for them all, so each is called "
                f"{extensions[0]}; its bytes are unchanged, and its origin has its real name."
            )
        query = f"SELECT count(*) FROM {self.places} WHERE {_IS_MEMBER} AND len(siblings) > 1"
        if split := self._database.fetch_value(query):
            yield (
                f"{counted(split, 'image shares', 'images share')} a key with another. Each was judged alone, and is a "
                "sample of its own. To keep such members together, score one of them, as with --column image=jpg."
            )

    def extensions(self) -> list[str]:
        """List the extensions of the images that have one, the commonest first."""
        found = self._database.fetch_rows(
            rf"""SELECT lower(regexp_extract(image, '\.(\w+)( \(\d+\))?$', 1)) AS extension FROM {self.places}
            GROUP BY 1 HAVING extension <> '' ORDER BY count(*) DESC, 1 LIMIT 20"""
        )
        return [row["extension"] for row in found]

    def first_of_each_source(self) -> list[tuple[int, str]]:
        """Find the position and path of the first row of each shard, and of loose files with and without sidecars."""
        found = self._database.fetch_rows(
            f"""SELECT min(rowid) AS position, arg_min(image_path, rowid) AS path FROM {self.places}
            GROUP BY if({_IS_MEMBER}, {SHARD_OF_PATH}, (sidecars IS NULL)::VARCHAR) ORDER BY 1"""
        )
        return [(row["position"], row["path"]) for row in found]

    def digest(self) -> str:
        """Hash all that the samples depend on, but for the sidecars of loose files, of which only names are known."""
        digest = hashlib.sha256()
        for start, stop in self.places.slice_bounds(_NAMES_PER_SLICE):
            for part in self.slice(start, stop):
                digest.update(repr(part.to_pydict()).encode())
        return digest.hexdigest()


def _chosen(table: SlicedTable, verdicts: Table) -> Iterator[pa.Table]:
    yield table.schema.empty_table()
    start = 0
    for rows in table.slices():
        yield without_nan(rows.filter(~valid(verdicts.slice(start, start + len(rows), ["why"])["why"])))
        start += len(rows)


def _places(verdicts: Table, source: StoredSource) -> Table:
    database = verdicts.database
    rows = database.create_table_as(
        "keyed",
        f"""SELECT row, image, sha256, bytes, why, {_KEY} AS key, {", ".join(FILE_COLUMNS["image"])}
        FROM {verdicts} AS own JOIN {source.files} ON row = own.rowid""",
    )
    sidecars = database.from_slices("sidecars", _NAMES, _sidecars(rows, source))
    return database.create_table_as(
        "places",
        f"""WITH shared AS (
            SELECT key, list(image ORDER BY image) AS siblings FROM {rows}
            WHERE key IN (SELECT key FROM {rows} GROUP BY key HAVING count(*) > 1)
                AND ({_IS_MEMBER} OR key IN (SELECT {_KEY} FROM {sidecars}))
            GROUP BY key
        ),
        beside AS (SELECT {_KEY} AS key, list(image ORDER BY image) AS sidecars FROM {sidecars} GROUP BY key)
        SELECT * EXCLUDE (why, key) FROM {rows} LEFT JOIN shared USING (key) LEFT JOIN beside USING (key)
        WHERE why IS NULL ORDER BY row""",
    )


def _sidecars(rows: Table, source: StoredSource) -> Iterator[pa.Table]:
    """List the files that are no images, in the folders of the chosen loose files. A manifest's rows have none."""
    reader = source.reader
    is_of_a_folder = isinstance(reader, NamedReader) and not reader.places["image"].is_typed
    if not (is_of_a_folder or isinstance(reader, ShardReader)):
        return
    folders = rows.database.create_table_as(
        "folders",
        f"""SELECT DISTINCT regexp_replace(image, '[^/]*$', '') AS folder FROM {rows}
        WHERE why IS NULL AND NOT {_IS_MEMBER}""",
    )
    names = []
    for piece in folders.slices():
        for folder in piece["folder"].to_pylist():
            for name in _files_in(reader.root("image") / unescaped(folder).removesuffix("/")):
                if extension_of(name) not in EXTENSIONS and "." in name:
                    names.append(folder + escaped(name))
                if len(names) == _NAMES_PER_SLICE:
                    yield pa.table([names], _NAMES)
                    names = []
    yield pa.table([names], _NAMES)


def _files_in(folder: Location) -> Iterator[str]:
    try:
        yield from folder.files_here()
    except MissingError:  # the workers will name the image
        return
