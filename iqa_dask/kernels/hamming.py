"""Near neighbours in a sorted list of hashes."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel


@kernel
def near_pairs(hashes: Array, window: int, farthest: int, most: int) -> Array:
    """Pairs of places: for each row of uint64, the first `most` of the next `window` that are within `farthest`
    bits."""
    pairs, count = np.empty((len(hashes) * most, 2), np.int64), 0
    for one in range(len(hashes)):
        limit = count + most
        for other in range(one + 1, min(one + 1 + window, len(hashes))):
            distance = 0
            for word in range(4):
                distance += _ones(hashes[one, word] ^ hashes[other, word])
            if distance <= farthest and count < limit:
                pairs[count, 0], pairs[count, 1] = one, other
                count += 1
    return pairs[:count]


@inlined
def _ones(word: np.uint64) -> int:
    """LLVM knows this for a count of bits, and makes one instruction of it."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))
