"""A few hashes that tell how far two contents of one length differ, when only one of them is at hand.

The bytes are dealt into stripes, a run at a time. A few changed bytes leave most stripes as they were. Each stripe has
runs from all over the file, so two scans do not share one merely because both have a white margin.

They are also dealt into lanes, a byte at a time, and each lane keeps its parity. A changed byte changes one lane, so
the lanes tell a few bytes from a retouched spot, which in a large picture lies within one run too.
"""

from dataclasses import dataclass

import numpy as np
from xxhash import xxh3_64, xxh3_64_digest

from iqa_dask.arrays import Array
from iqa_dask.images.inventory.parts import Buffer

STRIPES = 16
RUNS = 16 * STRIPES  # any two contents of fewer bytes than that are near each other
_LANES = 61  # a prime, so that the rows of a picture do not fall into the same ones
_EACH_LANE = np.arange(_LANES)
_ROW = 64 * _LANES  # bytes, which NumPy combines as words
LAYOUT = np.dtype([("size", "<i8"), ("whole", "<i8"), ("stripes", "<u4", STRIPES), ("lanes", "u1", _LANES)])
IDENTITY_BYTES = 16  # the size and the hash of the whole


class Sketcher:
    """Takes a content of known size, in pieces of any length."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._position = 0
        self._stripes = [xxh3_64() for _ in range(STRIPES)]
        self._lanes = np.zeros(_LANES, np.uint8)

    def update(self, piece: Buffer) -> None:
        view, size, offset = memoryview(piece), self._size, self._position
        self._lanes ^= _parities(view).take(_EACH_LANE - offset % _LANES)
        self._position += len(view)
        start = offset
        while start < self._position:
            run = ((start + 1) * RUNS - 1) // size
            stop = (run + 1) * size // RUNS
            self._stripes[run % STRIPES].update(view[start - offset : stop - offset])
            start = stop

    def finish(self) -> bytes:
        """Return the bytes of one `LAYOUT`."""
        digests = [stripe.digest() for stripe in self._stripes]
        whole = xxh3_64_digest(b"".join(digests))
        stripes = b"".join(digest[:4] for digest in digests)
        return self._size.to_bytes(8, "little") + whole + stripes + self._lanes.tobytes()


def sketch_of(content: bytes) -> bytes:
    sketcher = Sketcher(len(content))
    sketcher.update(content)
    return sketcher.finish()


@dataclass(frozen=True)
class Distance:
    """How many stripes and lanes differ. A few bytes change no more of either than there are such bytes."""

    stripes: int
    lanes: int

    @classmethod
    def between(cls, one: bytes, other: bytes) -> "Distance | None":
        """Compare two sketches. Return None if their contents differ in length, or are too short to compare."""
        first, second = (np.frombuffer(sketch, LAYOUT, 1)[0] for sketch in (one, other))
        if first["size"] != second["size"] or first["size"] < RUNS:
            return None
        return cls(*(int(np.count_nonzero(first[name] != second[name])) for name in ("stripes", "lanes")))


def _parities(view: memoryview) -> Array:
    whole_rows = len(view) // _ROW * _ROW
    words = np.frombuffer(view[:whole_rows], np.uint64).reshape(-1, _ROW // 8)
    row = np.bitwise_xor.reduce(words).view(np.uint8)
    row[: len(view) - whole_rows] ^= np.frombuffer(view[whole_rows:], np.uint8)
    return np.asarray(np.bitwise_xor.reduce(row.reshape(-1, _LANES)))
