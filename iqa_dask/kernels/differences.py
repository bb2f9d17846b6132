"""Where two pictures differ most."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel

BLUR = 1.5  # pixels; it averages away the ringing of compression, and not a stroke
_RADIUS = 6
_SPAN = 2 * _RADIUS + 1
_BELL = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / BLUR) ** 2)
_TAPS = (_BELL / _BELL.sum()).astype(np.float32)


@inlined
def _filtered(row: Array, x: int) -> float:
    """The filter is written out, or the compiler would vectorise its sum and not the loop over the pixels."""
    near = _TAPS[6] * row[x + 6] + _TAPS[5] * (row[x + 5] + row[x + 7]) + _TAPS[4] * (row[x + 4] + row[x + 8])
    middle = _TAPS[3] * (row[x + 3] + row[x + 9]) + _TAPS[2] * (row[x + 2] + row[x + 10])
    far = _TAPS[1] * (row[x + 1] + row[x + 11]) + _TAPS[0] * (row[x] + row[x + 12])
    total: float = near + middle + far
    return total


@inlined
def _filter_down(ring: Array, middle: int, out: Array) -> None:
    """Filter across a ring of rows, four of them in each pass."""
    centre = ring[middle % _SPAN]
    for x in range(len(out)):
        out[x] = _TAPS[_RADIUS] * centre[x]
    for k in range(1, _RADIUS, 2):
        a, b = ring[(middle - k) % _SPAN], ring[(middle + k) % _SPAN]
        c, d = ring[(middle - k - 1) % _SPAN], ring[(middle + k + 1) % _SPAN]
        inner, outer = _TAPS[_RADIUS - k], _TAPS[_RADIUS - k - 1]
        for x in range(len(out)):
            out[x] += inner * (a[x] + b[x]) + outer * (c[x] + d[x])


@kernel
def largest_blurred_differences(one: Array, other: Array, margin: int, cell: int) -> Array:
    """The largest difference in each cell, after a Gaussian of `BLUR` that mirrors at the edges.

    Cells start `margin` pixels inside the planes, and those at the far edges may be smaller.
    """
    height, width = one.shape
    inner_height, inner_width = height - 2 * margin, width - 2 * margin
    out = np.empty((-(-inner_height // cell), -(-inner_width // cell)), np.float32)
    difference = np.empty(width + 2 * _RADIUS, np.float32)
    inside, shifted = difference[_RADIUS:], difference[margin:]
    blurred = np.empty((_SPAN, inner_width), np.float32)  # the last rows, along themselves
    total = np.empty(inner_width, np.float32)
    largest = np.zeros(inner_width, np.float32)
    for step in range(inner_height + 2 * _RADIUS):
        y = (step + margin - _RADIUS) % (2 * height)
        y = min(y, 2 * height - 1 - y)
        left, right, row = one[y], other[y], blurred[step % _SPAN]
        for x in range(width):
            inside[x] = np.float32(left[x]) - np.float32(right[x])
        for k in range(_RADIUS):
            difference[_RADIUS - 1 - k], inside[width + k] = inside[k], inside[width - 1 - k]
        for x in range(inner_width):
            row[x] = _filtered(shifted, x)
        done = step + 1 - 2 * _RADIUS  # rows of the result
        if done < 1:
            continue
        _filter_down(blurred, step - _RADIUS, total)
        for x in range(inner_width):
            size = abs(total[x])
            largest[x] = size if size > largest[x] else largest[x]
        if done % cell == 0 or done == inner_height:
            for column in range(out.shape[1]):
                out[(done - 1) // cell, column] = largest[column * cell : (column + 1) * cell].max()
            largest[:] = 0
    return out
