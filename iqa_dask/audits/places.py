"""From the names in an audit to the files themselves."""

from dataclasses import dataclass
from typing import Any

from iqa_dask.corpus.corpus import SIDES, Reader
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.storage.location import Location


@dataclass(frozen=True)
class Place:
    """Where one side's files lie. It is stored in an audit's summary, and so holds no secret."""

    root: str
    is_typed: bool  # whether a person wrote the names, in a manifest

    @classmethod
    def of(cls, reader: Reader) -> dict[str, "Place"]:
        """By side. Images in a store or a shard have no place of their own."""
        if not isinstance(reader, FileReader):
            return {}
        return {side: cls(escaped(str(reader.root(side))), side in reader.typed) for side in SIDES}

    def file(self, name: str, options: Any = None) -> Location:
        root = Location(unescaped(self.root), options or {})
        return root.resolve(unescaped(name)) if self.is_typed else root / unescaped(name)
