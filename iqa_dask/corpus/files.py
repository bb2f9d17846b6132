"""Reading loose files and objects."""

from collections.abc import Sequence
from dataclasses import dataclass

from iqa_dask.corpus.corpus import File, Read, Reader, changed
from iqa_dask.corpus.names import unescaped
from iqa_dask.storage.base import is_as_listed
from iqa_dask.storage.location import Location


@dataclass(frozen=True)
class FileReader(Reader):
    images: Location
    references: Location
    typed: tuple[str, ...] = ()  # the sides whose paths a person wrote. A listed name is never interpreted.

    def root(self, side: str) -> Location:
        return self.images if side == "image" else self.references

    def witness(self, file: File) -> Location:
        root, path = self.root(file.side), unescaped(file.path)
        return root.resolve(path) if file.side in self.typed else root / path

    def location(self, file: File) -> Location:
        return self.witness(file)

    def identity(self, file: File) -> str:
        return self.witness(file).url

    def session(self, files: Sequence[File]) -> Read:
        return self._read

    def _read(self, file: File) -> bytes:
        data, size, stamp = self.witness(file).fetch()
        if (len(data), size) != (file.size, file.size) or not is_as_listed(stamp, file.stamp):
            raise changed()
        return data
