"""The key under which the journal knows a row.

Its first half says which files the row has, and its second half what state they are in. Rows share a key only if they
are the very same files. A label is never enough: pixel arrays are known by position, and a URL by its whole address.
"""

import hashlib

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.corpus import SIDES, Corpus
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.results.records import KEY
from iqa_dask.tables import Column, firsts, mapped, positions

_HIDDEN = "***"  # what a name has in place of a secret


def row_keys(corpus: Corpus) -> Column:
    rows = corpus.rows
    if corpus.former_names is not None:
        places = pc.binary_join_element_wise(
            pa.scalar("\0", rows["image_path"].type), rows["image_path"], pa.scalar("", rows["image_path"].type)
        )
        return _keys(corpus, places, rows["reference_path"], by_format=False)
    names = [pc.if_else(pc.match_substring(rows[side], _HIDDEN), rows[f"{side}_path"], rows[side]) for side in SIDES]
    return _keys(corpus, names[0], names[1], by_format=True)


def under_positions(records: pa.Table, corpus: Corpus, former_keys: Column | None) -> pa.Table:
    """The records of pixel arrays that the first release keyed by label, under today's keys.

    Of rows that shared a key it scored the first alone, so the others get no record. `former_keys` are those of the
    last run, if that had these very rows.
    """
    if former_keys is None:
        names = corpus.former_names
        references = names if corpus.has_references else corpus.rows["reference"]
        former_keys = _keys(corpus, names, references, by_format=False)
    scored = firsts(former_keys)
    former, keys = former_keys.take(scored), row_keys(corpus).take(scored)
    unchanged = mapped(lambda old, new: old[8:] == new[8:], pa.bool_(), former, keys)
    renamed = keys.filter(unchanged).take(positions(records["key"], former.filter(unchanged)))
    return records.set_column(records.column_names.index("key"), "key", renamed).filter(renamed.is_valid())


def generation(*names: str | None) -> int:
    """1 where the first release's records still hold, which is by the names' formats; 2 otherwise.

    Those records do not say which decoder made them. Later ones do, so a format's next version needs no change here.
    """
    formats = [EXTENSIONS.get(extension_of(name)) for name in names if name is not None]
    return 1 if all(format is not None and format.as_first_released for format in formats) else 2


def _keys(corpus: Corpus, images: Column, references: Column, by_format: bool) -> Column:
    roots = "\0".join(str(corpus.reader.root(side)) for side in SIDES[: 1 + corpus.has_references])
    base = hashlib.blake2b(roots.encode(errors="surrogateescape"), digest_size=8)

    def key(image: str, reference: str | None, *fingerprints: int | None) -> bytes:
        which = base.copy()
        which.update(f"\0{image}\0{reference}".encode())
        state = f"{generation(image, reference) if by_format else 1}{fingerprints}"
        return which.digest() + hashlib.blake2b(state.encode(), digest_size=8).digest()

    fingerprints = [corpus.rows[f"{side}_{part}"] for side in SIDES for part in ("size", "stamp")]
    return mapped(key, KEY, images, references, *fingerprints)
