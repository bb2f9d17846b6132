"""The energy of one band of frequencies, by direction and by place."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel

DIRECTIONS = 4  # across, down, and the two diagonals


@kernel
def band_energies(plane: Array, side: int) -> Array:
    """For each direction and each block, the mean square of the second difference after smoothing by [1 2 1] / 4.

    Blocks start 2 pixels inside the plane, where the filters have all their input.
    """
    height, width = plane.shape
    rows, columns = (height - 4) // side, (width - 4) // side
    out = np.zeros((DIRECTIONS, rows, columns), np.float32)
    sums = np.zeros((DIRECTIONS, columns * side), np.float32)
    smooth = np.empty((3, width - 2), np.float32)  # the last three rows
    column_sums = np.empty(width, np.float32)
    half, two = np.float32(0.5), np.float32(2)
    for y in range(rows * side + 2):
        top, middle, bottom = plane[y], plane[y + 1], plane[y + 2]
        for x in range(width):
            column_sums[x] = np.float32(top[x]) + two * np.float32(middle[x]) + np.float32(bottom[x])
        above, level, below = smooth[(y + 1) % 3], smooth[(y + 2) % 3], smooth[y % 3]
        for x in range(width - 2):
            below[x] = (column_sums[x] + two * column_sums[x + 1] + column_sums[x + 2]) * np.float32(1 / 16)
        if y < 2:
            continue
        across, down, falling, rising = sums[0], sums[1], sums[2], sums[3]
        for x in range(columns * side):
            difference = level[x] + level[x + 2] - two * level[x + 1]
            across[x] += difference * difference
        for x in range(columns * side):
            difference = above[x + 1] + below[x + 1] - two * level[x + 1]
            down[x] += difference * difference
        for x in range(columns * side):
            difference = half * (above[x] + below[x + 2]) - level[x + 1]
            falling[x] += difference * difference
        for x in range(columns * side):
            difference = half * (above[x + 2] + below[x]) - level[x + 1]
            rising[x] += difference * difference
        if (y - 1) % side == 0:
            for direction in range(DIRECTIONS):
                for column in range(columns):
                    block = sums[direction, column * side : (column + 1) * side]
                    out[direction, (y - 2) // side, column] = block.sum() / (side * side)
            sums[:] = 0
    return out


@kernel
def halved(plane: Array) -> Array:
    """The mean of each 2 x 2 pixels."""
    out = np.empty((plane.shape[0] // 2, plane.shape[1] // 2), np.float32)
    for y in range(out.shape[0]):
        upper, lower, means = plane[2 * y], plane[2 * y + 1], out[y]
        for x in range(len(means)):
            total = np.float32(upper[2 * x]) + np.float32(upper[2 * x + 1])
            means[x] = (total + np.float32(lower[2 * x]) + np.float32(lower[2 * x + 1])) * np.float32(0.25)
    return out
