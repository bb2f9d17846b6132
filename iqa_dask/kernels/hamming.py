"""Near neighbours in a sorted list of hashes."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel

_COMPILED_ABOVE = 200_000  # hashes. The kernel takes half of NumPy's time, but loading Numba takes over a second.


def near_pairs(hashes: Array, window: int, farthest: int, most: int) -> Array:
    """Pairs of places: for each row of uint64, the first `most` of the next `window` that are within `farthest`
    bits."""
    search = near_pairs_compiled if len(hashes) > _COMPILED_ABOVE else near_pairs_in_numpy
    return search(hashes, window, farthest, most)


def near_pairs_in_numpy(hashes: Array, window: int, farthest: int, most: int) -> Array:
    words = np.ascontiguousarray(hashes.T)
    counts = np.zeros(len(hashes), np.int64)
    pairs = [np.empty((0, 2), np.int64)]
    for step in range(1, min(window + 1, len(hashes))):
        distances = np.bitwise_count(words[:, :-step] ^ words[:, step:]).sum(axis=0, dtype=np.uint16)
        near = np.flatnonzero(distances <= farthest)
        near = near[counts[near] < most]
        counts[near] += 1
        pairs.append(np.stack([near, near + step], axis=1))
    return np.concatenate(pairs)


@kernel
def near_pairs_compiled(hashes: Array, window: int, farthest: int, most: int) -> Array:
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
