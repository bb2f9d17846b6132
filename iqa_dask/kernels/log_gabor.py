"""FSIM's bank of log-Gabor filters, 4 scales by 4 orientations, laid out as the panels of a spectrum."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from iqa_dask.arrays import Array, aligned
from iqa_dask.kernels.fourier import LANES

SCALES = ORIENTATIONS = 4
_LARGEST_CACHED = 1 << 19  # pixels; with 16 banks of 32 bytes a pixel, the cache stays under 270 MB


class FilterBank(NamedTuple):
    """A filter is a radial gain times an angular one. Each is (blocks of 16 rows, width, 16)."""

    radial: Array
    angular: Array
    noise: Array  # for each orientation, the threshold over the root of the finest scale's median power


def filter_bank(height: int, width: int) -> FilterBank:
    return (_cached_bank if height * width <= _LARGEST_CACHED else _new_bank)(height, width)


def _new_bank(height: int, width: int) -> FilterBank:
    u, v = _frequencies(width).astype(np.float32)[None, :], _frequencies(height).astype(np.float32)[:, None]
    radius, angle = np.sqrt(u * u + v * v), np.arctan2(-v, u)
    radius[0, 0] = 1
    log_radius = np.log(radius)
    low_pass = 1 / (1 + np.exp(30 * np.maximum(log_radius - np.float32(np.log(0.45)), -1)))
    centres = np.log(6 * 2.0 ** np.arange(SCALES), dtype=np.float32)[:, None, None]
    radial = np.exp(np.maximum((log_radius + centres) ** 2 / np.float32(-2 * np.log(0.55) ** 2), -40)) * low_pass
    radial[:, 0, 0] = 0
    radial[radial < 1e-12] = 0  # denormal numbers would slow the FFT
    gap = np.abs(angle - (np.arange(ORIENTATIONS, dtype=np.float32) * np.pi / ORIENTATIONS)[:, None, None])
    angular = np.exp(np.minimum(gap, 2 * np.pi - gap) ** 2 / (-2 * (np.pi / 4.8) ** 2))
    summed = radial.sum(axis=0)
    noise = np.array([_noise_factor(radial[0] * gain, summed * gain) for gain in angular])
    return FilterBank(_as_panels(radial), _as_panels(angular), noise)


_cached_bank = lru_cache(maxsize=16)(_new_bank)


def _frequencies(n: int) -> Array:
    """The authors divide an odd axis by n - 1."""
    return np.fft.ifftshift(np.arange(n) - n // 2) / (n - n % 2)


def _noise_factor(finest: Array, summed: Array) -> float:
    # By Parseval, hw·Σ(Re IFFT H)² is the energy of H's even part.
    even = (summed + np.roll(summed[::-1, ::-1], 1, axis=(0, 1))) / 2
    finest_energy = np.square(finest).sum(dtype=np.float64)
    if finest_energy == 0:
        return 0.0
    tau = np.sqrt(np.square(even).sum(dtype=np.float64) / (np.log(2) * finest_energy))
    return float(tau * (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7)


def _as_panels(gains: Array) -> Array:
    count, height, width = gains.shape
    blocks = np.pad(gains, ((0, 0), (0, -height % LANES), (0, 0))).reshape(count, -1, LANES, width)
    panels = aligned((count, blocks.shape[1], width, LANES))
    panels[:] = blocks.swapaxes(2, 3)
    return panels
