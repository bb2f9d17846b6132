"""NFERM's predictor: each pixel from its 8 neighbours, by least squares on the rest of its 7 x 7 window.

Every entry of the normal equations is a box sum of the image times a shifted copy of itself, and only 13
shifts occur. Those sums are exact in float32. The equations are then solved for 16 pixels at once.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.simd import absolute, doubles, fill, floats, maximum, store

REACH = 4
_LANES = 16
_WORST_CONDITION = 1e7
_TARGET, _NEIGHBOURS = 8, 9  # rows of the system that hold Xᵀy and the pixel's own neighbours

_OFFSETS = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x] + [(0, 0)]
_SHIFTS = [(y, x) for y in range(3) for x in range(-2, 3) if y or x >= 0]


def _entry(a: tuple[int, int], b: tuple[int, int]) -> tuple[int, int, int]:
    """Which shift's box sum holds the product of two neighbours, and at which offset."""
    first, second = sorted((a, b))
    return _SHIFTS.index((second[0] - first[0], second[1] - first[1])), first[0] + 1, first[1] + 1


_ENTRIES = np.array([[_entry(a, b) for b in _OFFSETS] for a in _OFFSETS])


def predict(grey: Array) -> Array:
    """The prediction of a plane of whole numbers, mirrored at its edges. It is neither rounded nor clipped."""
    height, width = grey.shape
    padded = np.zeros((height + 2 * REACH + 2, width + 2 * REACH + 4 + 3 * _LANES), np.float32)
    padded[: height + 2 * REACH, 2 : width + 2 * REACH + 2] = np.pad(grey, REACH, "symmetric")
    out = np.empty((height, width), np.float32)
    _predict(padded, np.array(_SHIFTS), np.array(_OFFSETS), _ENTRIES, out)
    return out


@kernel
def _predict(padded: Array, shifts: Array, offsets: Array, entries: Array, out: Array) -> None:
    height, width = out.shape
    columns = np.zeros((len(shifts), width + 3 * _LANES), np.float32)
    boxes = np.zeros((4, len(shifts), width + 3 * _LANES), np.float32)  # a ring of rows
    system, lower = np.zeros((10, 8, _LANES)), np.zeros((10, 8, _LANES))
    inverse_pivots, column_sums, lanes = np.empty((8, _LANES)), np.empty((8, _LANES)), np.empty((4, _LANES))
    for row in range(height + 2 * REACH):
        _advance_boxes(padded, shifts, row, width, columns, boxes)
        y = row - 2 * REACH
        for x in range(0, width if y >= 0 else 0, _LANES):
            _gather(padded, boxes, offsets, entries, y, x, system, column_sums, lanes)
            _factorise(system, lower, inverse_pivots, lanes)
            _inverse_norm(system, lower, inverse_pivots, column_sums, lanes)
            for lane in range(min(_LANES, width - x)):
                norm = lanes[0, lane]
                solvable = 0 < norm * lanes[3, lane] <= _WORST_CONDITION
                out[y, x + lane] = lanes[2, lane] if solvable else lanes[1, lane]


@inlined
def _advance_boxes(padded: Array, shifts: Array, row: int, width: int, columns: Array, boxes: Array) -> None:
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
        for x in range(0, width + 2 if row >= 6 else 0, _LANES):
            total = floats(columns, (s, x), _LANES)
            for k in range(1, 7):
                total += floats(columns, (s, x + k), _LANES)
            centre = floats(padded, (row - 3, x + 5), _LANES)
            total -= centre * floats(padded, (row - 3 + down, x + 3 + across), _LANES)
            store(boxes, ((row - 6) & 3, s, x), total)


@inlined
def _gather(
    padded: Array,
    boxes: Array,
    offsets: Array,
    entries: Array,
    y: int,
    x: int,
    system: Array,
    column_sums: Array,
    lanes: Array,
) -> None:
    """Fill the system's lower triangle. Lane row 0 gets ‖XᵀX‖₁, and row 1 the neighbours' mean."""
    norm = mean = zero = fill(doubles(lanes, (0, 0), _LANES), 0.0)
    for i in range(_TARGET + 1):
        row_sum = zero
        for j in range(min(i + 1, 8)):
            at = (y + entries[i, j, 1]) & 3, entries[i, j, 0], x + entries[i, j, 2]
            value = doubles(boxes, at, _LANES)
            store(system, (i, j, 0), value)
            row_sum += value
            if j < i < _TARGET:
                store(column_sums, (j, 0), doubles(column_sums, (j, 0), _LANES) + value)
        if i < _TARGET:
            store(column_sums, (i, 0), row_sum)
    for j in range(8):
        value = doubles(padded, (y + REACH + offsets[j, 0], x + REACH + 2 + offsets[j, 1]), _LANES)
        store(system, (_NEIGHBOURS, j, 0), value)
        mean += value
        norm = maximum(norm, doubles(column_sums, (j, 0), _LANES))
    store(lanes, (0, 0), norm)
    store(lanes, (1, 0), mean * 0.125)


@inlined
def _factorise(system: Array, lower: Array, inverse_pivots: Array, lanes: Array) -> None:
    """LDLᵀ, carried through the two extra rows, which leaves the prediction in lane row 2."""
    scale = prediction = fill(doubles(lanes, (0, 0), _LANES), 0.0)
    for j in range(8):
        for i in range(j, _NEIGHBOURS + 1):
            value = doubles(system, (i, j, 0), _LANES)
            for k in range(j):
                value -= doubles(system, (i, k, 0), _LANES) * doubles(lower, (j, k, 0), _LANES)
            if i == j:
                scale = 1.0 / maximum(value, 1e-7)  # a pivot this small fails the condition test anyway
                store(inverse_pivots, (j, 0), scale)
            store(system, (i, j, 0), value)
            store(lower, (i, j, 0), value * scale)
        prediction += doubles(system, (_TARGET, j, 0), _LANES) * doubles(lower, (_NEIGHBOURS, j, 0), _LANES)
    store(lanes, (2, 0), prediction)


@inlined
def _inverse_norm(inverse: Array, lower: Array, inverse_pivots: Array, column_sums: Array, lanes: Array) -> None:
    """The exact ‖(XᵀX)⁻¹‖₁ into lane row 3, by Takahashi's recurrence from the last row up."""
    norm = zero = fill(doubles(lanes, (0, 0), _LANES), 0.0)
    for j in range(7, -1, -1):
        column_sum, diagonal = zero, doubles(inverse_pivots, (j, 0), _LANES)
        for i in range(j + 1, 8):
            value = zero
            for k in range(j + 1, 8):
                value -= doubles(inverse, (i, k, 0), _LANES) * doubles(lower, (k, j, 0), _LANES)
            store(inverse, (i, j, 0), value)
            store(inverse, (j, i, 0), value)
            diagonal -= value * doubles(lower, (i, j, 0), _LANES)
            column_sum += absolute(value)
            store(column_sums, (i, 0), doubles(column_sums, (i, 0), _LANES) + absolute(value))
        store(inverse, (j, j, 0), diagonal)
        store(column_sums, (j, 0), column_sum + absolute(diagonal))
    for j in range(8):
        norm = maximum(norm, doubles(column_sums, (j, 0), _LANES))
    store(lanes, (3, 0), norm)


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
