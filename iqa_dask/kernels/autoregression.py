"""NFERM's predictor: each pixel from its 8 neighbours, by least squares on the rest of its 7 x 7 window.

Every entry of the normal equations is a box sum of the image times a shifted copy of itself, and only 13
shifts occur. Those sums are exact in float32. The equations are then solved in float64, for 8 pixels at once.
"""

from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from iqa_dask.arrays import Array, aligned
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.simd import floats, gathered, store, unrolled

if TYPE_CHECKING:
    from iqa_dask.kernels.unrolling import Lanes

Matrix = dict[tuple[int, int], "Lanes"]

REACH = 4
_LANES, _SOLVED_AT_ONCE = 16, 8
_WORST_CONDITION = 1e7
_RING = 4  # rows of box sums that are kept

_NEIGHBOURS = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
_SHIFTS = [(y, x) for y in range(3) for x in range(-2, 3) if y or x >= 0]
_PIXELS = len(_SHIFTS)  # the plane after the box sums

# The system is XᵀX's lower triangle with two more rows: Xᵀy, and the pixel's own neighbours.
_TARGET, _OWN = 8, 9
_ENTRIES = [(row, column) for row in range(_OWN + 1) for column in range(min(row + 1, 8))]
_ENTRY_COUNT = len(_ENTRIES)


def predict(grey: Array) -> Array:
    """The prediction of a plane of whole numbers, mirrored at its edges. It is neither rounded nor clipped."""
    height, width = grey.shape
    room = width + -width % _LANES + 2 * _LANES
    padded = np.zeros((height + 2 * REACH + 2, room), np.float32)
    padded[: height + 2 * REACH, 2 : width + 2 * REACH + 2] = np.pad(grey, REACH, "symmetric")
    columns, ring = aligned((len(_SHIFTS), room)), aligned((_RING, _PIXELS + 1, room))
    columns[:], ring[:] = 0, 0
    rows, planes, lefts = np.array([_place(*entry) for entry in _ENTRIES]).T
    offsets = [np.ravel_multi_index(((y + rows) % _RING, planes, lefts), ring.shape) for y in range(_RING)]
    out = np.empty((height, width), np.float32)
    _predict(padded, np.array(_SHIFTS), np.array(offsets), columns, ring, out)
    return out


def _place(row: int, column: int) -> tuple[int, int, int]:
    """Where the ring holds an entry of the top left pixel's system: its row, plane and column."""
    if row == _OWN:
        return _NEIGHBOURS[column][0] + 1, _PIXELS, _NEIGHBOURS[column][1] + 1
    first, second = sorted([_NEIGHBOURS[column], (0, 0) if row == _TARGET else _NEIGHBOURS[row]])
    return first[0] + 1, _SHIFTS.index((second[0] - first[0], second[1] - first[1])), first[1] + 1


@kernel
def _predict(padded: Array, shifts: Array, offsets: Array, columns: Array, ring: Array, out: Array) -> None:
    height, width = out.shape
    line = np.empty(width + _SOLVED_AT_ONCE, np.float32)
    for row in range(height + 2 * REACH):
        _advance_boxes(padded, shifts, row, width, columns, ring)
        y = row - 2 * REACH
        if y >= 0:
            places = offsets[y % _RING]
            for x in range(0, width, _SOLVED_AT_ONCE):
                store(line, (x,), _prediction(gathered(ring, x, places, _ENTRY_COUNT, _SOLVED_AT_ONCE)))
            for x in range(width):
                out[y, x] = line[x]


@inlined
def _advance_boxes(padded: Array, shifts: Array, row: int, width: int, columns: Array, ring: Array) -> None:
    """Take in one more row, and store the box sums, less their centres, of the windows that end on it."""
    for s in range(len(shifts)):
        down, across = shifts[s, 0], shifts[s, 1] + 2
        for x in range(0, width + 2 * REACH, _LANES):
            total = floats(columns, (s, x), _LANES)
            total += floats(padded, (row, x + 2), _LANES) * floats(padded, (row + down, x + across), _LANES)
            if row >= 7:
                old = row - 7
                total -= floats(padded, (old, x + 2), _LANES) * floats(padded, (old + down, x + across), _LANES)
            store(columns, (s, x), total)
    if row < 6:
        return
    slot = (row - 6) % _RING
    for x in range(0, width + 2, _LANES):
        centre = floats(padded, (row - 3, x + 5), _LANES)
        store(ring, (slot, _PIXELS, x), centre)
        for s in range(len(shifts)):
            total = floats(columns, (s, x), _LANES)
            for k in range(1, 7):
                total += floats(columns, (s, x + k), _LANES)
            total -= centre * floats(padded, (row - 3 + shifts[s, 0], x + 5 + shifts[s, 1]), _LANES)
            store(ring, (slot, s, x), total)


@unrolled
def _prediction(entries: list["Lanes"]) -> "Lanes":
    """Where XᵀX is ill-conditioned, the authors take the neighbours' mean."""
    system = dict(zip(_ENTRIES, entries, strict=True))
    mean = reduce(add, (system[_OWN, j] for j in range(8))) * 0.125
    norm = _one_norm(system)
    lower, inverse_pivots = _factorise(system)
    fitted = reduce(add, (system[_TARGET, j] * lower[_OWN, j] for j in range(8)))
    inverse = {entry: abs(value) for entry, value in _inverse(lower, inverse_pivots).items()}
    return (norm * _one_norm(inverse)).choose(_WORST_CONDITION, fitted, mean)


def _one_norm(triangle: Matrix) -> "Lanes":
    """Of a symmetric 8 x 8 matrix with no negative entry."""
    sums = [reduce(add, (triangle[max(i, j), min(i, j)] for i in range(8))) for j in range(8)]
    return reduce(lambda largest, value: largest.at_least(value), sums)


def _factorise(system: Matrix) -> tuple[Matrix, list["Lanes"]]:
    """L and the inverse of D in LDLᵀ, carried through the two extra rows. The system becomes LD."""
    lower: Matrix = {}
    inverse_pivots = []
    for j in range(8):
        for i in range(j, _OWN + 1):
            for k in range(j):
                system[i, j] -= system[i, k] * lower[j, k]
        # A pivot this small fails the test of the condition anyway.
        inverse_pivots.append(system[j, j].at_least(1e-7).reciprocal())
        for i in range(j + 1, _OWN + 1):
            lower[i, j] = system[i, j] * inverse_pivots[j]
    return lower, inverse_pivots


def _inverse(lower: Matrix, inverse_pivots: list["Lanes"]) -> Matrix:
    """Its lower triangle, by Takahashi's recurrence from the last row up."""
    inverse: Matrix = {}
    for j in reversed(range(8)):
        later = range(j + 1, 8)
        inverse[j, j] = inverse_pivots[j]
        for i in later:
            inverse[i, j] = -reduce(add, (inverse[max(i, k), min(i, k)] * lower[k, j] for k in later))
            inverse[j, j] -= inverse[i, j] * lower[i, j]
    return inverse


@kernel
def residual_histogram(grey: Array, prediction: Array) -> Array:
    """Counts of round(grey − prediction) from −255 to 255, with outliers in the end bins."""
    counts = np.zeros(511, np.int64)
    bins = np.empty(grey.shape[1], np.uint32)
    for y in range(len(grey)):
        for x in range(len(bins)):
            error = min(max(np.float64(grey[y, x]) - prediction[y, x], -255.0), 255.0)
            bins[x] = np.int32(error + np.copysign(0.5, error)) + 255
        for x in range(len(bins)):
            counts[bins[x]] += 1
    return counts
