"""A few hashes by which files that differ in only a few bytes can be found, without comparing all pairs.

The bytes are dealt into stripes, a run at a time. A few changed bytes leave most stripes as they were. Each stripe has
runs from all over the file, so two scans do not share one merely because both have a white margin.
"""

import numpy as np
from xxhash import xxh3_64, xxh3_64_digest

STRIPES = 16
LAYOUT = np.dtype([("size", "<i8"), ("whole", "<i8"), ("stripes", "<u4", STRIPES)])
_RUNS = 16 * STRIPES


def sketch_of(payload: bytes) -> bytes:
    """Return the bytes of one `LAYOUT`, or none for a payload so small that any other would be near it."""
    if len(payload) < _RUNS:
        return b""
    view = memoryview(payload)
    stripes = [xxh3_64() for _ in range(STRIPES)]
    for run in range(_RUNS):
        stripes[run % STRIPES].update(view[run * len(view) // _RUNS : (run + 1) * len(view) // _RUNS])
    digests = [stripe.digest() for stripe in stripes]
    whole = xxh3_64_digest(b"".join(digests))
    return len(payload).to_bytes(8, "little") + whole + b"".join(digest[:4] for digest in digests)
