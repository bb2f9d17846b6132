"""SFF's work on 8 x 8 RGB blocks. A row of a block is 24 neighbouring values, taken 8 at a time."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.simd import absolute, fill, floats, store, total


@kernel
def block_features(rgb: Array, weights: Array) -> tuple[Array, Array]:
    """Each block's sum, and the 8 responses to the block less its mean.

    `weights` is (8 rows, 24 values, 8 features). A side that is a multiple of 8 loses its last block,
    as in the authors' code.
    """
    rows, columns = (rgb.shape[0] - 1) // 8, (rgb.shape[1] - 1) // 8
    lines = rgb.reshape(len(rgb), -1)
    sums, features = np.empty((rows, columns), np.float32), np.empty((rows, columns, 8), np.float32)
    centred = np.empty((8, 24), np.float32)
    zero = fill(floats(weights, (0, 0, 0), 8), 0.0)
    for row in range(rows):
        for column in range(columns):
            lanes = zero
            for y in range(8):
                for x in range(0, 24, 8):
                    lanes += floats(lines, (8 * row + y, 24 * column + x), 8)
            sums[row, column] = total(lanes)
            mean = sums[row, column] / np.float64(192)
            for y in range(8):
                for x in range(0, 24, 8):
                    store(centred, (y, x), floats(lines, (8 * row + y, 24 * column + x), 8) - mean)
            a = b = c = d = e = f = zero  # six sums hide the latency of a multiply-add
            for y in range(8):
                for x in range(0, 24, 6):
                    a += floats(weights, (y, x, 0), 8) * centred[y, x]
                    b += floats(weights, (y, x + 1, 0), 8) * centred[y, x + 1]
                    c += floats(weights, (y, x + 2, 0), 8) * centred[y, x + 2]
                    d += floats(weights, (y, x + 3, 0), 8) * centred[y, x + 3]
                    e += floats(weights, (y, x + 4, 0), 8) * centred[y, x + 4]
                    f += floats(weights, (y, x + 5, 0), 8) * centred[y, x + 5]
            store(features, (row, column, 0), (a + b) + (c + d) + (e + f))
    return sums, features


@kernel
def block_differences(reference: Array, distorted: Array, sum_gaps: Array) -> Array:
    """192² times the mean absolute difference of each pair of centred blocks: whole numbers for 8-bit images."""
    left, right = reference.reshape(len(reference), -1), distorted.reshape(len(distorted), -1)
    out: Array = np.empty(sum_gaps.shape, np.float32)
    for row in range(len(out)):
        for column in range(len(out[row])):
            lanes = fill(floats(left, (0, 0), 8), 0.0)
            for y in range(8 * row, 8 * row + 8):
                for x in range(0, 24, 8):
                    gap = floats(left, (y, 24 * column + x), 8) - floats(right, (y, 24 * column + x), 8)
                    lanes += absolute(gap * 192.0 - sum_gaps[row, column])
            out[row, column] = total(lanes)
    return out
