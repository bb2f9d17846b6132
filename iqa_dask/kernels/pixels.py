"""Colour conversion, downscaling, gradients, and sums along rows."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel

_HALF_BICUBIC = np.array([-3, -9, 29, 111], np.float32) / 256


@kernel
def rounded_grey(pixels: Array) -> Array:
    """MATLAB's rgb2gray: whole numbers, as float32."""
    height, width, channels = pixels.shape
    flat = pixels.reshape(-1)
    grey = np.empty(height * width, np.float32)
    if channels == 1:
        for i in range(grey.size):
            grey[i] = np.floor(flat[i] + 0.5)
    else:
        for i in range(grey.size):
            red, green, blue = (
                np.float64(flat[3 * i]),
                np.float64(flat[3 * i + 1]),
                np.float64(flat[3 * i + 2]),
            )
            grey[i] = np.floor(0.298936021293775 * red + 0.587043074451121 * green + 0.114020904255103 * blue + 0.5)
    return grey.reshape(height, width)


@kernel
def libjpeg_grey(rgb: Array) -> Array:
    """The luminance of 8-bit pixels, in the integers of libjpeg and Pillow."""
    flat = rgb.reshape(-1)
    grey = np.empty(flat.size // 3, np.uint8)
    for i in range(grey.size):
        red, green, blue = np.int32(flat[3 * i]), np.int32(flat[3 * i + 1]), np.int32(flat[3 * i + 2])
        grey[i] = np.int32(19595 * red + 38470 * green + 7471 * blue + 32768) >> 16
    return grey.reshape(rgb.shape[0], rgb.shape[1])


@kernel
def yiq(rgb: Array) -> Array:
    """The planes Y, I and Q (FSIM, eq. 8), written on differences so that grey has exactly no chroma."""
    height, width, _ = rgb.shape
    flat = rgb.reshape(-1)
    planes = np.empty((3, height * width), np.float32)
    for i in range(height * width):
        green = flat[3 * i + 1]
        red, blue = flat[3 * i] - green, flat[3 * i + 2] - green
        planes[0, i] = green + (np.float32(0.299) * red + np.float32(0.114) * blue)
        planes[1, i] = np.float32(0.596) * red - np.float32(0.322) * blue
        planes[2, i] = np.float32(0.211) * red + np.float32(0.312) * blue
    return planes.reshape(3, height, width)


@kernel
def _mirrored(index: int, size: int) -> int:
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@kernel
def box_downscale(pixels: Array, factor: int, first: int, rows: int, mirror: bool) -> Array:
    """Means of `factor` x `factor` boxes around every `factor`-th pixel, starting at row `first`.

    Outside the array are zeros, or its mirror image.
    """
    height, width, channels = pixels.shape
    lines = pixels.reshape(height, width * channels)
    before, columns = (factor - 1) // 2, -(-width // factor)
    out = np.empty((rows, columns, channels), np.float32)
    sums = np.empty((width + 2 * factor) * channels, np.float32)
    inside = sums[before * channels : (before + width) * channels]
    across = np.empty(columns * factor * channels, np.float32)
    for row in range(rows):
        sums[:] = 0
        for y in range(first + row * factor - before, first + (row + 1) * factor - before):
            if mirror or 0 <= y < height:
                line = lines[_mirrored(y, height)]
                for i in range(inside.size):
                    inside[i] += line[i]
        for k in range(2 * factor if mirror else 0):
            x = k - before if k < before else width + k - before
            for c in range(channels):
                sums[(x + before) * channels + c] = inside[_mirrored(x, width) * channels + c]
        across[:] = 0
        for k in range(factor):
            shifted = sums[k * channels :]
            for i in range(across.size):
                across[i] += shifted[i]
        area = np.float32(factor * factor)
        for c in range(channels):
            for x in range(columns):
                out[row, x, c] = across[np.uint64(x * factor * channels + c)] / area
    return out


@kernel
def gradient_magnitude(plane: Array, corner: float, middle: float) -> Array:
    """The length of a 3 x 3 gradient with side weights (corner, middle, corner), zero-padded."""
    height, width = plane.shape
    padded = np.zeros((height + 2, width + 2), np.float32)
    for y in range(height):
        for x in range(width):
            padded[y + 1, x + 1] = plane[y, x]
    out = np.empty((height, width), np.float32)
    outer, inner = np.float32(corner), np.float32(middle)
    for y in range(height):
        above, level, below = padded[y], padded[y + 1], padded[y + 2]
        for x in range(width):
            falling, rising = above[x] - below[x + 2], below[x] - above[x + 2]
            across = outer * (falling + rising) + inner * (level[x] - level[x + 2])
            down = outer * (falling - rising) + inner * (above[x + 1] - below[x + 1])
            out[y, x] = np.sqrt(across * across + down * down)
    return out


@kernel
def similarity(a: Array, b: Array, constant: float) -> Array:
    """(2ab + c) / (a² + b² + c), in a form that is exactly 1 where a equals b."""
    out = np.empty(a.shape, np.float32)
    left, right, flat, c = a.reshape(-1), b.reshape(-1), out.reshape(-1), np.float32(constant)
    for i in range(flat.size):
        gap = left[i] - right[i]
        flat[i] = np.float32(1) - gap * gap / (left[i] * left[i] + right[i] * right[i] + c)
    return out


@kernel
def squared_error_rows(a: Array, b: Array) -> Array:
    """The mean squared difference of each row."""
    left, right = a.reshape(len(a), -1), b.reshape(len(b), -1)
    out = np.empty(len(a))
    for y in range(len(a)):
        total = 0.0
        for i in range(left.shape[1]):
            total += (np.float64(left[y, i]) - np.float64(right[y, i])) ** 2
        out[y] = total / left.shape[1]
    return out


@kernel
def half_size(plane: Array) -> Array:
    """MATLAB's bicubic `imresize` by a half, with the edges repeated."""
    height, width = plane.shape
    out = np.zeros(((height + 1) // 2, (width + 1) // 2), np.float32)
    line = np.empty(width + 8, np.float32)
    inside = line[3:]
    for y in range(len(out)):
        line[:] = 0
        for t, weight in enumerate(_HALF_BICUBIC):
            above, below = plane[min(max(2 * y + t - 3, 0), height - 1)], plane[min(2 * y + 4 - t, height - 1)]
            for x in range(width):
                inside[x] += weight * (above[x] + below[x])
        line[:3], line[width + 3 :] = inside[0], inside[width - 1]
        for t, weight in enumerate(_HALF_BICUBIC):
            left, right = line[t:], line[7 - t :]
            for x in range(out.shape[1]):
                out[y, x] += weight * (left[2 * x] + right[2 * x])
    return out


@kernel
def row_moments(plane: Array) -> Array:
    """Each row's mean square and mean magnitude."""
    out = np.empty((len(plane), 2))
    for y in range(len(plane)):
        squares = magnitudes = 0.0
        for x in range(plane.shape[1]):
            value = np.float64(plane[y, x])
            squares += value * value
            magnitudes += abs(value)
        out[y, 0], out[y, 1] = squares / plane.shape[1], magnitudes / plane.shape[1]
    return out


@kernel
def block_means(pixels: Array, side: int) -> Array:
    """The rounded mean of each block of 8-bit pixels, from the top left. Those at the far edges may be smaller."""
    height, width, channels = pixels.shape
    out = np.empty((-(-height // side), -(-width // side), channels), np.uint8)
    rows = pixels.reshape(height, width * channels)
    sums = np.empty((out.shape[1] + 1) * side * channels, np.uint16)
    across = np.empty(out.shape[1] * side * channels, np.uint32)
    for y in range(out.shape[0]):
        sums[:] = 0
        bottom = min((y + 1) * side, height)
        for row in rows[y * side : bottom]:
            for at in range(len(row)):
                sums[at] += row[at]
        across[:] = 0
        for k in range(side):  # at every pixel, since that vectorises
            shifted = sums[k * channels :]
            for at in range(len(across)):
                across[at] += shifted[at]
        means = out[y].reshape(-1)
        for x in range(out.shape[1]):
            right = min((x + 1) * side, width)
            share = np.float32(1) / np.float32((bottom - y * side) * (right - x * side))
            for channel in range(channels):
                total = across[np.uint64(x * side * channels + channel)]
                means[np.uint64(x * channels + channel)] = np.uint8(np.float32(total) * share + np.float32(0.5))
    return out
