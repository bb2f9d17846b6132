"""SPARQ's work on overlapping square patches. A patch's position is the flat index of its top left corner
among all the patches that lie wholly inside the plane."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.omp import UNUSED


def patch_entropy(levels: Array, side: int) -> Array:
    """The entropy in bits of every patch of a uint8 plane. Equal histograms give exactly equal values."""
    counts = np.arange(side * side + 1)
    table = np.round(counts * np.log2(np.maximum(counts, 1)) * 2**32).astype(np.int64)
    entropy: Array = (table[-1] - _sliding_sums(levels, side, np.diff(table))) / (2**32 * side * side)
    return entropy


@kernel
def _sliding_sums(levels: Array, side: int, steps: Array) -> Array:
    out = np.empty((levels.shape[0] - side + 1, levels.shape[1] - side + 1), np.int64)
    histogram = np.empty(256, np.uint32)
    for y in range(len(out)):
        histogram[:] = 0
        band, total = levels[y : y + side], 0
        for x in range(levels.shape[1]):
            for k in range(side if x >= side else 0):
                level = band[k, x - side]
                histogram[level] -= 1
                total -= steps[histogram[level]]
            for k in range(side):
                level = band[k, x]
                total += steps[histogram[level]]
                histogram[level] += 1
            if x >= side - 1:
                out[y, x - side + 1] = total
    return out


@kernel
def centred_patches(plane: Array, positions: Array, side: int) -> Array:
    """The patches at `positions`, one a row, each less its mean."""
    out = np.empty((len(positions), side * side), np.float32)
    for i in range(len(positions)):
        top, left = divmod(positions[i], plane.shape[1] - side + 1)
        for y in range(side):
            for x in range(side):
                out[i, np.uint64(y * side + x)] = plane[np.uint64(top + y), np.uint64(left + x)]
        total = 0.0
        for element in range(side * side):
            total += out[i, element]
        mean = np.float32(total / (side * side))
        for element in range(side * side):
            out[i, element] -= mean
    return out


@kernel
def code_products(atoms_a: Array, weights_a: Array, atoms_b: Array, weights_b: Array, size: int) -> Array:
    """For each pair of sparse codes over `size` atoms: a·b, a·a, b·b and ‖a − b‖²."""
    out, dense = np.zeros((4, len(atoms_a))), np.zeros(size - UNUSED)  # the last entry takes unused slots
    for i in range(len(atoms_a)):
        for k in range(atoms_a.shape[1]):
            dense[atoms_a[i, k]] = weights_a[i, k]
        for k in range(atoms_b.shape[1]):
            a, b = dense[atoms_b[i, k]], np.float64(weights_b[i, k])
            out[0, i] += a * b
            out[2, i] += b * b
            out[3, i] += (a - b) ** 2
            dense[atoms_b[i, k]] = 0
        for k in range(atoms_a.shape[1]):
            out[1, i] += np.float64(weights_a[i, k]) ** 2
            out[3, i] += dense[atoms_a[i, k]] ** 2
            dense[atoms_a[i, k]] = 0
    return out
