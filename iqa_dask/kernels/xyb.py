"""Linear light, its pyramid, and the XYB colour space of SSIMULACRA 2.

Planes are (rows, 3, padded width) in float32, so that a band of rows is contiguous and every row is whole vectors.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.simd import floats, root, store

LANES = 16
_BIAS = 0.0037930732552754493
_ROOT_OF_BIAS = _BIAS ** (1 / 3)


def _decoded(count: int) -> Array:
    levels = np.arange(count + 1) / (count - 1)  # one more, for interpolation at white
    return np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4).astype(np.float32)


_OF_8_BITS, _OF_16_BITS = _decoded(2**8), _decoded(2**16)


def inside(width: int) -> Array:
    """Over the padded width: 1 in the image, and 0 beyond it."""
    return (np.arange(width + -width % LANES) < width).astype(np.float32)


def linear_light(pixels: Array) -> Array:
    """Of sRGB as (rows, width, 3) on the scale 0 to 255."""
    planes = np.zeros((len(pixels), 3, len(inside(pixels.shape[1]))), np.float32)
    if pixels.dtype == np.uint8:
        _look_up(pixels, _OF_8_BITS, planes)
    else:
        _interpolate(pixels, _OF_16_BITS, planes)
    return planes


@kernel
def _look_up(pixels: Array, table: Array, planes: Array) -> None:
    for y in range(len(pixels)):
        row, red, green, blue = pixels[y].ravel(), planes[y, 0], planes[y, 1], planes[y, 2]
        for x in range(pixels.shape[1]):
            at = np.uint64(3 * x)  # unsigned, which spares the check for a negative index
            red[x], green[x], blue[x] = table[row[at]], table[row[at + np.uint64(1)]], table[row[at + np.uint64(2)]]


@kernel
def _interpolate(pixels: Array, table: Array, planes: Array) -> None:
    for y in range(len(pixels)):
        for x in range(pixels.shape[1]):
            for channel in range(3):
                place = min(max(pixels[y, x, channel] * 257.0, 0.0), 65535.0)
                below = int(place)
                planes[y, channel, x] = table[below] + (place - below) * (table[below + 1] - table[below])


@kernel
def halve(planes: Array, width: int, out: Array) -> None:
    """Means of 2 x 2. The last row or column of an odd size is repeated."""
    for y in range(len(out)):
        for channel in range(3):
            upper, lower = planes[2 * y, channel], planes[min(2 * y + 1, len(planes) - 1), channel]
            row = out[y, channel]
            for x in range(width // 2):
                row[x] = np.float32(0.25) * (upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1])
            if width % 2:
                row[width // 2] = np.float32(0.5) * (upper[width - 1] + lower[width - 1])


@kernel
def to_xyb(planes: Array, is_inside: Array, out: Array) -> None:
    """With zeros beyond the image's width."""
    for y in range(len(planes)):
        for x in range(0, planes.shape[2], LANES):
            r, g, b = (
                floats(planes, (y, 0, x), LANES),
                floats(planes, (y, 1, x), LANES),
                floats(planes, (y, 2, x), LANES),
            )
            long = _response(r * 0.30 + g * 0.622 + b * 0.078)
            medium = _response(r * 0.23 + g * 0.692 + b * 0.078)
            short = _response(r * 0.24342268924547819 + g * 0.20476744424496821 + b * 0.55180986650955360)
            luma, kept = (long + medium) * 0.5, floats(is_inside, (x,), LANES)
            store(out, (y, 0, x), ((long - medium) * 7.0 + 0.42) * kept)
            store(out, (y, 1, x), (luma + 0.01) * kept)
            store(out, (y, 2, x), (short - luma + 0.55) * kept)


@inlined
def _response(light: Array) -> Array:
    """A cube root: a polynomial in the fourth root is within 0.1% of it, and one step of Halley's method does the
    rest."""
    value = light + _BIAS
    fourth = root(root(value))
    guess = ((fourth * -0.13626 + 0.56837) * fourth + 0.59098) * fourth - 0.02385
    cube = guess * guess * guess
    return guess + guess * (value - cube) / (cube + cube + value) - _ROOT_OF_BIAS  # type: ignore[no-any-return]
