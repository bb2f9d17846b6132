"""An exact median that narrows by a histogram first. NumPy's selection is ten times slower on some processors."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel

_DROPPED_BITS = 18  # which leaves 32 bins an octave


def median(values: Array) -> float:
    """Of float32 values, none of them negative."""
    flat = values.ravel()
    middle = np.array([(len(flat) - 1) // 2, len(flat) // 2])
    near, below = _near(flat.view(np.uint32), middle[0], middle[1])
    return float(np.partition(near.view(np.float32), middle - below)[middle - below].mean(dtype=float))


@kernel
def _near(bits: Array, first: int, last: int) -> tuple[Array, int]:
    """The values in the bins of two ranks, and how many lie below. Such floats sort as their bits do."""
    counts = np.zeros(1 << 32 - _DROPPED_BITS, np.uint32)
    for value in bits:
        counts[value >> np.uint32(_DROPPED_BITS)] += 1
    low = below = 0
    while below + counts[low] <= first:
        low, below = low + 1, below + counts[low]
    high, through = low, below + counts[low]
    while through <= last:
        high += 1
        through += counts[high]
    near, found = np.empty(through - below + 1, np.uint32), 0
    for value in bits:
        near[np.uint64(found)] = value
        found += int(np.uint64((value >> _DROPPED_BITS) - low) <= np.uint64(high - low))
    return near[:-1], below
