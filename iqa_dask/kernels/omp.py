"""Batch orthogonal matching pursuit (Rubinstein, Zibulevsky and Elad, 2008) in single precision.

A signal's code depends on that signal alone, bit for bit. BLAS does not promise that, so the
correlations have a loop of their own here, and tiles and batches cannot move a score.
"""

from typing import NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import kernel
from iqa_dask.kernels.simd import absolute, fill, find, floats, largest, maximum, store

UNUSED = -1
_LANES = 64
_GROUP = 32  # signals whose correlations are made together and stay in cache
_DEPENDENT = 1e-5  # squared distance from the chosen atoms' span below which an atom adds nothing
_EXPLAINED = 1e-6  # share of the first correlation below which the rest is rounding


class Codes(NamedTuple):
    """For each signal, in the order chosen: its atoms (UNUSED once it is explained) and their weights."""

    atoms: Array
    weights: Array


class Dictionary:
    """Unit-length atoms, one a row, laid out for coding."""

    def __init__(self, atoms: Array) -> None:
        self.atoms = np.ascontiguousarray(atoms, np.float32)
        count, length = self.atoms.shape
        padded = np.zeros((-(-count // _LANES) * _LANES, length), np.float32)
        padded[:count] = self.atoms
        self._panels = _aligned((len(padded) // 16, length, 16))
        self._panels[:] = padded.reshape(-1, 16, length).transpose(0, 2, 1)
        self._gram = _aligned((len(padded), len(padded)))
        _correlate(padded, self._panels, self._gram)

    def code(self, signals: Array, sparsity: int) -> Codes:
        return self._pursue(signals, sparsity, np.empty((0, sparsity, sparsity), np.float32))

    def supports(self, signals: Array, sparsity: int) -> tuple[Array, Array]:
        """Each signal's atoms and the Cholesky factor of their Gram matrix, for `fit`."""
        factors = np.zeros((len(signals), sparsity, sparsity), np.float32)
        return self._pursue(signals, sparsity, factors).atoms, factors

    def fit(self, signals: Array, atoms: Array, factors: Array) -> Array:
        """Least-squares weights of each signal on the atoms that `supports` chose for another."""
        return _guided_fit(np.ascontiguousarray(signals, np.float32), self.atoms, atoms, factors)

    def _pursue(self, signals: Array, sparsity: int, factors: Array) -> Codes:
        shape = len(signals), sparsity
        codes = Codes(np.full(shape, UNUSED, np.int16), np.zeros(shape, np.float32))
        work = _aligned((_GROUP, len(self._gram))), _aligned((sparsity, len(self._gram)))
        _omp(np.ascontiguousarray(signals, np.float32), self._panels, self._gram, *work, *codes, factors)
        return codes


def _aligned(shape: tuple[int, ...]) -> Array:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


@kernel
def _correlate(signals: Array, panels: Array, out: Array) -> None:
    last = len(signals) - 1
    for panel in range(len(panels)):
        for i in range(0, len(signals), 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a = b = c = d = fill(floats(panels, (panel, 0, 0), 16), 0.0)
            for element in range(signals.shape[1]):
                atoms = floats(panels, (panel, element, 0), 16)
                a += atoms * signals[np.uint64(i), element]
                b += atoms * signals[np.uint64(j), element]
                c += atoms * signals[np.uint64(k), element]
                d += atoms * signals[np.uint64(m), element]
            store(out, (i, 16 * panel), a)
            store(out, (i + 1, 16 * panel), b)
            store(out, (i + 2, 16 * panel), c)
            store(out, (i + 3, 16 * panel), d)


@kernel
def _omp(
    signals: Array,
    panels: Array,
    gram: Array,
    alpha: Array,
    basis: Array,
    atoms: Array,
    weights: Array,
    factors: Array,
) -> None:
    """`alpha` holds the residuals' correlations with every atom; `basis`, the chosen atoms' orthogonalised."""
    sparsity, count = basis.shape
    factor, projection = np.zeros((sparsity, sparsity), np.float32), np.empty(sparsity, np.float32)
    for i in range(len(signals)):
        slot = i % _GROUP
        if slot == 0:
            _correlate(signals[i : i + _GROUP], panels, alpha)
        peak = np.float32(0)
        for x in range(0, count, _LANES):
            peak = max(peak, largest(absolute(floats(alpha, (slot, x), _LANES))))
        floor, used = peak * _EXPLAINED, 0
        while used < sparsity and peak > floor:
            best = count - 1
            for x in range(count - _LANES, -1, -_LANES):
                lane = find(absolute(floats(alpha, (slot, x), _LANES)), peak)
                best = x + lane if lane < _LANES else best
            remainder = gram[best, best]
            for k in range(used):
                factor[used, k] = basis[k, best]
                remainder -= basis[k, best] * basis[k, best]
            if remainder < _DEPENDENT:
                break
            factor[used, used] = np.sqrt(remainder)
            scale = np.float32(1) / factor[used, used]
            step = projection[used] = alpha[slot, best] * scale
            atoms[i, used] = best
            peaks = fill(floats(alpha, (slot, 0), 16), 0.0)
            for x in range(0, count if used + 1 < sparsity else 0, _LANES):
                row = floats(gram, (best, x), _LANES)
                for k in range(used):
                    row -= floats(basis, (k, x), _LANES) * factor[used, k]
                store(basis, (used, x), row * scale)
                for part in range(0, _LANES, 16):
                    left = floats(alpha, (slot, x + part), 16) - floats(basis, (used, x + part), 16) * step
                    store(alpha, (slot, x + part), left)
                    peaks = maximum(peaks, absolute(left))
            peak = largest(peaks)
            used += 1
        for k in range(used - 1, -1, -1):
            weight = weights[i, k] = projection[k] / factor[k, k]
            for m in range(k):
                projection[m] -= factor[k, m] * weight
        for k in range(used if len(factors) else 0):
            for m in range(sparsity):
                factors[i, k, m] = factor[k, m]


@kernel
def _guided_fit(signals: Array, dictionary: Array, atoms: Array, factors: Array) -> Array:
    weights = np.zeros(atoms.shape, np.float32)
    for i in range(len(signals)):
        used = 0
        while used < atoms.shape[1] and atoms[i, used] != UNUSED:
            atom, dot = np.uint64(atoms[i, used]), np.float32(0)
            for element in range(signals.shape[1]):
                dot += dictionary[atom, element] * signals[i, element]
            for k in range(used):
                dot -= factors[i, used, k] * weights[i, k]
            weights[i, used] = dot / factors[i, used, used]
            used += 1
        for k in range(used - 1, -1, -1):
            weight = weights[i, k] = weights[i, k] / factors[i, k, k]
            for m in range(k):
                weights[i, m] -= factors[i, k, m] * weight
    return weights
