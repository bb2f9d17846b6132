"""A source's reader as results describe it, so that later commands read the images without listing them again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from iqa_dask.corpus.corpus import SIDES, File, Read, Reader
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.corpus.places import Place
from iqa_dask.corpus.sources.shards.reader import ShardReader
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.location import Location


@dataclass(frozen=True)
class NamedReader(Reader):
    """Reads loose files by the names that results give them. Only a hash can tell whether one has changed since."""

    places: Mapping[str, Place]
    options: Pairs | None

    def root(self, side: str) -> Location:
        return self.places[side].file("", self.options)

    def witness(self, file: File) -> Location:
        return self.places[file.side].file(file.path, self.options)

    def location(self, file: File) -> Location:
        return self.witness(file)

    def session(self, files: Sequence[File]) -> Read:
        return lambda file: self.witness(file).read()


def describe_reader(reader: Reader) -> dict[str, Any]:
    """Describe the reader of shards or of a zarr store, without any secret."""
    return {
        "kind": "shards" if isinstance(reader, ShardReader) else "pixels" if reader.rows_are_positions else "pack",
        "roots": [escaped(str(reader.root(side))) for side in SIDES],
        "allow_missing": getattr(reader, "allow_missing", False),
    }


def reopen_reader(described: Mapping[str, Any], options: Pairs | None) -> Reader:
    images, references = (Location(unescaped(root), options or {}) for root in described["roots"])
    if described["kind"] == "shards":
        return ShardReader(FileReader(images, references))
    from iqa_dask.corpus.sources import pack_store, pixel_store  # which load zarr

    if described["kind"] == "pack":
        return pack_store.reader_of(images)
    return pixel_store.reader_of(images, described["allow_missing"])
