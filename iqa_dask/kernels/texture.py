"""Block energies and local binary patterns."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel

_RING = np.array([(0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0)])
PATTERNS = 10
# Ojala et al. (2002): a ring with at most two changes is named by its number of ones, and the rest share a name.
_PATTERN_OF = np.array(
    [code.bit_count() if (code ^ (code >> 1 | code << 7) & 255).bit_count() <= 2 else 9 for code in range(256)],
    np.uint8,
)


@kernel
def block_energies(plane: Array, side: int) -> Array:
    """For each block, the mean squares of the 3 x 3 high-pass and of the gradient."""
    rows, columns = (plane.shape[0] - 2) // side, (plane.shape[1] - 2) // side
    out = np.zeros((2, rows, columns), np.float32)
    sums = np.empty((2, columns * side), np.float32)
    for row in range(rows):
        sums[:] = 0
        for y in range(row * side, (row + 1) * side):
            above, level, below = plane[y], plane[y + 1], plane[y + 2]
            for x in range(columns * side):
                detail = level[x + 1] - np.float32(0.25) * (above[x + 1] + below[x + 1] + level[x] + level[x + 2])
                across, down = level[x + 2] - level[x], below[x + 1] - above[x + 1]
                sums[0, x] += detail * detail
                sums[1, x] += across * across + down * down
        for kind in range(2):
            for column in range(columns):
                for x in range(column * side, (column + 1) * side):
                    out[kind, row, column] += sums[kind, x] / (side * side)
    return out


def pattern_shares(plane: Array, weights: Array, margin: float) -> Array:
    """The share of each local binary pattern, plain and weighted. A neighbour counts if brighter by `margin`."""
    totals = _pattern_totals(plane, weights, np.float32(margin), _RING, _PATTERN_OF)
    return np.asarray(totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-9))


@kernel
def _pattern_totals(plane: Array, weights: Array, margin: np.float32, ring: Array, pattern_of: Array) -> Array:
    counts, weighted = np.zeros(256), np.zeros(256)
    codes = np.empty(plane.shape[1] - 2, np.uint32)
    for y in range(plane.shape[0] - 2):
        codes[:] = 0
        centre = plane[y + 1, 1:]
        for bit in range(8):
            neighbour = plane[y + ring[bit, 0], ring[bit, 1] :]
            for x in range(len(codes)):
                codes[x] |= np.uint32(neighbour[x] > centre[x] + margin) << bit
        for x in range(len(codes)):
            counts[codes[x]] += 1
            weighted[codes[x]] += weights[y + 1, x + 1]
    totals = np.zeros((2, PATTERNS))
    for code in range(256):
        totals[0, pattern_of[code]] += counts[code]
        totals[1, pattern_of[code]] += weighted[code]
    return totals
