"""From the names in results to the files themselves."""

from dataclasses import dataclass
from typing import Any

from iqa_dask.corpus.corpus import SIDES, Reader
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.storage.location import Location


@dataclass(frozen=True)
class Place:
    """Where one side's files lie. It is stored with results, and so holds no secret."""

    root: str
    is_typed: bool  # whether a person wrote the names, in a manifest

    def file(self, name: str, options: Any = None) -> Location:
        root = Location(unescaped(self.root), options or {})
        return root.resolve(unescaped(name)) if self.is_typed else root / unescaped(name)


def places_of(reader: Reader) -> dict[str, Place]:
    """Return each side's place. Images in a store or a shard have none of their own."""
    if not isinstance(reader, FileReader):
        return {}
    return {side: Place(escaped(str(reader.root(side))), side in reader.typed) for side in SIDES}
