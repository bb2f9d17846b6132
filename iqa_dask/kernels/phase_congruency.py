"""Kovesi's phase congruency with FSIM's log-Gabor bank: 4 scales, 4 orientations, single precision."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.median import median

SCALES = ORIENTATIONS = 4
_LARGEST_CACHED = 1 << 19  # pixels; with 16 banks of 32 bytes a pixel, the cache stays under 270 MB


class FilterBank(NamedTuple):
    radial: Array
    angular: Array
    noise: Array  # for each orientation, the threshold over the root of the finest scale's median power


def phase_congruency(plane: Array) -> Array:
    height, width = plane.shape
    bank = (_cached_bank if plane.size <= _LARGEST_CACHED else _filter_bank)(height, width)
    # The filters pass no DC; removing it first is what keeps single precision accurate.
    spectrum = scipy.fft.fft2(plane - np.float32(plane.mean(dtype=np.float64))).view(np.float32)
    # Rows of a power-of-two length share cache sets, which slows the column transforms.
    buffer = np.empty((SCALES, height, width + 8 * (width % 64 == 0)), np.complex64)
    energy, power = np.empty_like(plane), np.empty_like(plane)
    excess, amplitude = np.zeros_like(plane), np.zeros_like(plane)
    for angular, noise in zip(bank.angular, bank.noise, strict=True):
        for radial, response in zip(bank.radial, buffer, strict=True):
            _filter(spectrum, radial, angular, response.view(np.float32))
            _invert_in_place(response[:, :width])
        _local_energy(buffer.view(np.float32), energy, amplitude, power)
        _add_excess(excess, energy, np.float32(noise * np.sqrt(median(power))))
    np.divide(excess, amplitude, out=excess, where=amplitude > 0)
    return excess


def _invert_in_place(spectrum: Array) -> None:
    result = scipy.fft.ifft2(spectrum, overwrite_x=True)
    if not np.may_share_memory(result, spectrum):
        spectrum[:] = result


def _frequencies(n: int) -> Array:
    """The authors divide an odd axis by n - 1."""
    return np.fft.ifftshift(np.arange(n) - n // 2) / (n - n % 2)


def _filter_bank(height: int, width: int) -> FilterBank:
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
    return FilterBank(radial, angular, np.array([_noise_factor(radial[0] * a, summed * a) for a in angular]))


_cached_bank = lru_cache(maxsize=16)(_filter_bank)


def _noise_factor(finest: Array, summed: Array) -> float:
    # By Parseval, hw·Σ(Re IFFT H)² is the energy of H's even part.
    even = (summed + np.roll(summed[::-1, ::-1], 1, axis=(0, 1))) / 2
    finest_energy = np.square(finest).sum(dtype=np.float64)
    if finest_energy == 0:
        return 0.0
    tau = np.sqrt(np.square(even).sum(dtype=np.float64) / (np.log(2) * finest_energy))
    return float(tau * (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7)


@kernel
def _filter(spectrum: Array, radial: Array, angular: Array, out: Array) -> None:
    for y in range(radial.shape[0]):
        for x in range(radial.shape[1]):
            gain = radial[y, x] * angular[y, x]
            out[y, 2 * x] = spectrum[y, 2 * x] * gain
            out[y, 2 * x + 1] = spectrum[y, 2 * x + 1] * gain


@kernel
def _local_energy(z: Array, energy: Array, amplitude: Array, power: Array) -> None:
    """From one orientation's responses: its energy and finest power; its amplitudes are added up."""
    height, width = energy.shape
    even, odd = np.empty((SCALES, width), np.float32), np.empty((SCALES, width), np.float32)
    for y in range(height):
        for s in range(SCALES):
            for x in range(width):
                even[s, x], odd[s, x] = z[s, y, 2 * x], z[s, y, 2 * x + 1]
            for x in range(width):
                amplitude[y, x] += np.sqrt(even[s, x] * even[s, x] + odd[s, x] * odd[s, x])
        for x in range(width):
            power[y, x] = even[0, x] * even[0, x] + odd[0, x] * odd[0, x]
        for x in range(width):
            real = even[0, x] + even[1, x] + even[2, x] + even[3, x]
            imaginary = odd[0, x] + odd[1, x] + odd[2, x] + odd[3, x]
            squared = real * real + imaginary * imaginary
            deviation = np.float32(0)
            for s in range(SCALES):
                deviation += abs(even[s, x] * imaginary - odd[s, x] * real)
            energy[y, x] = (squared - deviation) / (np.sqrt(squared) + np.float32(1e-4))


@kernel
def _add_excess(excess: Array, energy: Array, threshold: np.float32) -> None:
    for y in range(energy.shape[0]):
        for x in range(energy.shape[1]):
            excess[y, x] += max(energy[y, x] - threshold, np.float32(0))
