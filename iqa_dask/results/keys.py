"""The key under which the journal knows a row.

Its first half says which files the row has, and its second half what state they are in. Rows share a key only if they
are the very same files. A label is never enough: pixel arrays are known by position, and a URL by its whole address.
"""

import hashlib

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, Reader
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.results.columns import KEY
from iqa_dask.tables import ArrowColumn, mapped

_HIDDEN = "***"  # what a name has in place of a secret
_AS_FIRST_RELEASED = {extension for extension, format in EXTENSIONS.items() if format.as_first_released}


class RowKeys:
    def __init__(self, reader: Reader, has_references: bool) -> None:
        sides = SIDES if has_references else SIDES[:1]
        roots = "\0".join(str(reader.root(side)) for side in sides)
        self._of_roots = hashlib.blake2b(roots.encode(errors="surrogateescape"), digest_size=8)
        self._by_position = reader.rows_are_positions

    def of(self, rows: pa.Table) -> ArrowColumn:
        """Compute the key of each of a corpus's rows."""
        names = [rows[f"{side}{part}"] for side in SIDES for part in ("", "_path")]
        fingerprints = [rows[f"{side}_{part}"] for side in SIDES for part in ("size", "stamp")]
        return mapped(self._key, KEY, *names, *fingerprints)

    def files_half(self, image: str, reference: str | None) -> bytes:
        digest = self._of_roots.copy()
        digest.update(f"\0{image}\0{reference}".encode())
        return digest.digest()

    def _key(
        self, image: str, image_path: str, reference: str | None, reference_path: str | None, *fingerprints: int
    ) -> bytes:
        if self._by_position:
            files, generation = self.files_half(f"\0{image_path}", reference_path), 1
        else:
            has_secret = _HIDDEN in image or _HIDDEN in (reference or "")
            files = self.files_half(image_path, reference_path) if has_secret else self.files_half(image, reference)
            generation = _generation(image, reference)
        return files + hashlib.blake2b(f"{generation}{fingerprints}".encode(), digest_size=8).digest()


def _generation(image: str, reference: str | None) -> int:
    """Return 1 where the first release's records still hold, which is told by the names' formats; 2 otherwise.

    Those records do not say which decoder made them. Later ones do, so a format's next version needs no change here.
    """
    if extension_of(image) not in _AS_FIRST_RELEASED:
        return 2
    return 1 if reference is None or extension_of(reference) in _AS_FIRST_RELEASED else 2
