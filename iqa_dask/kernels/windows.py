"""Gaussian-weighted local statistics, a row at a time and without padding.

Planes are float32 and at least 8 wide. Sums are float64, since a variance is a small difference of large terms.
"""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.simd import doubles, fill, store

C1, C2 = 6.5025, 58.5225


def gaussian(size: int, deviation: float = 1.5) -> Array:
    taps: Array = np.exp(-((np.arange(size) - size // 2) ** 2) / (2 * deviation**2))
    taps /= taps.sum()
    return taps


@kernel
def _filter_across(sums: Array, taps: Array, width: int) -> None:
    for plane in range(len(sums)):
        for x in range(0, width, 32):
            total = doubles(sums, (plane, x), 32) * taps[0]
            for t in range(1, len(taps)):
                total += doubles(sums, (plane, x + t), 32) * taps[t]
            store(sums, (plane, x), total)


@kernel
def _pair_moments(a: Array, b: Array, taps: Array, y: int, sums: Array) -> None:
    """The local means of a, b, a², b² and ab for the windows whose top row is y."""
    width = a.shape[1]
    for start in range(0, width, 8):
        x = min(start, width - 8)
        m_a = m_b = m_aa = m_bb = m_ab = fill(doubles(a, (y, x), 8), 0.0)
        for t in range(len(taps)):
            left, right = doubles(a, (y + t, x), 8), doubles(b, (y + t, x), 8)
            weighted_left, weighted_right = left * taps[t], right * taps[t]
            m_a += weighted_left
            m_b += weighted_right
            m_aa += weighted_left * left
            m_bb += weighted_right * right
            m_ab += weighted_left * right
        store(sums, (0, x), m_a)
        store(sums, (1, x), m_b)
        store(sums, (2, x), m_aa)
        store(sums, (3, x), m_bb)
        store(sums, (4, x), m_ab)
    _filter_across(sums, taps, width - len(taps) + 1)


@kernel
def ssim_rows(a: Array, b: Array, taps: Array, ssim_map: Array) -> Array:
    """Each row's mean SSIM and mean contrast-structure term. Fills `ssim_map` unless it is empty."""
    rows, columns = max(a.shape[0] - len(taps) + 1, 0), a.shape[1] - len(taps) + 1
    sums, line, out = np.zeros((5, a.shape[1] + 32)), np.empty(columns), np.empty((rows, 2))
    for y in range(rows):
        _pair_moments(a, b, taps, y, sums)
        ssim = structure = 0.0
        for x in range(columns):
            product, squares = sums[0, x] * sums[1, x], sums[0, x] * sums[0, x] + sums[1, x] * sums[1, x]
            term = (2 * (sums[4, x] - product) + C2) / (sums[2, x] + sums[3, x] - squares + C2)
            line[x] = term * (2 * product + C1) / (squares + C1)
            ssim += line[x]
            structure += term
        out[y, 0], out[y, 1] = ssim / columns, structure / columns
        for x in range(ssim_map.shape[1]):
            ssim_map[y, x] = line[x]
    return out


@kernel
def contrast_structure_rows(a: Array, b: Array, taps: Array, chosen: Array) -> Array:
    """Each row's sums of SSIM's contrast term, of its structure term, and of that in the `chosen` columns."""
    rows, columns = max(a.shape[0] - len(taps) + 1, 0), a.shape[1] - len(taps) + 1
    sums, out = np.zeros((5, a.shape[1] + 32)), np.empty((rows, 3))
    for y in range(rows):
        _pair_moments(a, b, taps, y, sums)
        contrast = structure = part = 0.0
        for x in range(columns):
            v_a = max(sums[2, x] - sums[0, x] * sums[0, x], 0.0)
            v_b = max(sums[3, x] - sums[1, x] * sums[1, x], 0.0)
            joint = 2 * np.sqrt(v_a * v_b) + C2
            term = (2 * (sums[4, x] - sums[0, x] * sums[1, x]) + C2) / joint
            contrast += joint / (v_a + v_b + C2)
            structure += term
            part += term * chosen[x]
        out[y, 0], out[y, 1], out[y, 2] = contrast, structure, part
    return out


@kernel
def _moments(plane: Array, taps: Array, y: int, sums: Array) -> None:
    width = plane.shape[1]
    for start in range(0, width, 8):
        x = min(start, width - 8)
        mean = square = fill(doubles(plane, (y, x), 8), 0.0)
        for t in range(len(taps)):
            value = doubles(plane, (y + t, x), 8)
            weighted = value * taps[t]
            mean += weighted
            square += weighted * value
        store(sums, (0, x), mean)
        store(sums, (1, x), square)
    _filter_across(sums, taps, width - len(taps) + 1)


@kernel
def local_spreads(plane: Array, taps: Array) -> Array:
    """Four planes for each window: its centre Y, its mean μ, √(G·plane² − μ²) and √(Y² − μ²), floored at 0."""
    rows, columns = max(plane.shape[0] - len(taps) + 1, 0), plane.shape[1] - len(taps) + 1
    sums, out = np.zeros((2, plane.shape[1] + 32)), np.empty((4, rows, columns), np.float32)
    margin = len(taps) // 2
    for y in range(rows):
        _moments(plane, taps, y, sums)
        centre = plane[y + margin, margin:]
        for x in range(columns):
            out[0, y, x], out[1, y, x] = centre[x], sums[0, x]
        for x in range(columns):
            out[2, y, x] = np.sqrt(np.float32(max(sums[1, x] - sums[0, x] ** 2, 0.0)))
        for x in range(columns):
            out[3, y, x] = np.sqrt(np.float32(max(np.float64(centre[x]) ** 2 - sums[0, x] ** 2, 0.0)))
    return out


@kernel
def normalised_luminance(padded: Array, taps: Array) -> Array:
    """MSCN coefficients (Mittal et al.) of a plane that is already padded by half a window."""
    rows, columns = padded.shape[0] - len(taps) + 1, padded.shape[1] - len(taps) + 1
    sums, out = np.zeros((2, padded.shape[1] + 32)), np.empty((rows, columns), np.float32)
    margin = len(taps) // 2
    for y in range(rows):
        _moments(padded, taps, y, sums)
        centre = padded[y + margin, margin:]
        for x in range(columns):
            deviation = np.sqrt(np.float32(abs(sums[1, x] - sums[0, x] ** 2)))
            out[y, x] = np.float32(centre[x] - sums[0, x]) / (deviation + np.float32(1))
    return out
