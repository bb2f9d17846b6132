"""Batch orthogonal matching pursuit (Rubinstein, Zibulevsky and Elad, 2008) in single precision.

A signal's code depends on that signal alone, bit for bit. BLAS does not promise that, so the
correlations have a loop of their own here, and tiles and batches cannot move a score.
"""

from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, aligned
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.simd import absolute, fill, find, floats, largest, maximum, store

UNUSED = -1
_LANES = 64
_GROUP = 48  # signals whose correlations are made together and stay in cache
_TOGETHER = 2  # signals that are pursued in turns; more would not fit the first cache
_DEPENDENT = 1e-5  # squared distance from the chosen atoms' span below which an atom adds nothing
_EXPLAINED = 1e-6  # share of the first correlation below which the rest is rounding


class Codes(NamedTuple):
    """For each signal, in the order chosen: its atoms (UNUSED once it is explained) and their weights."""

    atoms: Array
    weights: Array


class Work(NamedTuple):
    """What a pursuit keeps. `alpha` has a row for each signal of a group, and the rest for each that is under way."""

    alpha: Array  # the residual's correlation with every atom
    basis: Array  # the same of each chosen atom, orthogonalised
    factor: Array  # Cholesky's, of the chosen atoms' Gram matrix
    projection: Array  # of the signal on the orthogonalised atoms
    peak: Array  # alpha's largest magnitude
    floor: Array  # the peak at which the signal is explained
    scale: Array  # the inverse of the factor's last pivot
    best: Array  # the last atom chosen
    used: Array  # how many have been

    @classmethod
    def of(cls, atoms: int, sparsity: int) -> "Work":
        vectors = aligned((_GROUP, atoms)), aligned((_TOGETHER, sparsity, atoms))
        triangular = aligned((_TOGETHER, sparsity, sparsity)), aligned((_TOGETHER, sparsity))
        return cls(*vectors, *triangular, *np.empty((3, _TOGETHER), np.float32), *np.empty((2, _TOGETHER), np.int64))


class Dictionary:
    """Unit-length atoms, one a row, laid out for coding."""

    def __init__(self, atoms: Array) -> None:
        self.atoms = np.ascontiguousarray(atoms, np.float32)
        count, length = self.atoms.shape
        padded = np.zeros((-(-count // _LANES) * _LANES, length), np.float32)
        padded[:count] = self.atoms
        self._panels = aligned((len(padded) // 16, length, 16))
        self._panels[:] = padded.reshape(-1, 16, length).transpose(0, 2, 1)
        self._gram = aligned((len(padded), len(padded)))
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
        work = Work.of(len(self._gram), sparsity)
        _omp(np.ascontiguousarray(signals, np.float32), self._panels, self._gram, work, codes, factors)
        return codes


@kernel
def _correlate(signals: Array, panels: Array, out: Array) -> None:
    """Six signals at a time, which fills the registers of AVX2. The last stands in for those that are lacking."""
    last = len(signals) - 1
    for panel in range(len(panels)):
        for first in range(0, len(signals), 6):
            i, j, k = first, min(first + 1, last), min(first + 2, last)
            m, n, p = min(first + 3, last), min(first + 4, last), min(first + 5, last)
            a = b = c = d = e = f = fill(floats(panels, (panel, 0, 0), 16), 0.0)
            for element in range(signals.shape[1]):
                atoms = floats(panels, (panel, element, 0), 16)
                a += atoms * signals[np.uint64(i), element]
                b += atoms * signals[np.uint64(j), element]
                c += atoms * signals[np.uint64(k), element]
                d += atoms * signals[np.uint64(m), element]
                e += atoms * signals[np.uint64(n), element]
                f += atoms * signals[np.uint64(p), element]
            for row, sums in ((i, a), (j, b), (k, c), (m, d), (n, e), (p, f)):
                store(out, (row, 16 * panel), sums)


@kernel
def _omp(signals: Array, panels: Array, gram: Array, work: Work, codes: Codes, factors: Array) -> None:
    """Choosing an atom is a chain of steps that each wait for the last, so several signals take turns at it."""
    sparsity = codes.atoms.shape[1]
    for first in range(0, len(signals), _TOGETHER):
        slot, count = first % _GROUP, min(_TOGETHER, len(signals) - first)
        if slot == 0:
            _correlate(signals[first : first + _GROUP], panels, work.alpha)
        for turn in range(count):
            _first_peak(work, slot + turn, turn)
            work.floor[turn] = work.peak[turn] * _EXPLAINED
            work.used[turn] = 0
        for step in range(sparsity):
            for turn in range(count):
                if work.used[turn] == step and work.peak[turn] > work.floor[turn]:
                    _choose(gram, work, slot + turn, turn, step)
            for turn in range(count):
                if work.used[turn] > step:
                    codes.atoms[first + turn, step] = work.best[turn]
                    if step + 1 < sparsity:
                        _subtract(gram, work, slot + turn, turn, step)
        for turn in range(count):
            _solve(work, turn, codes.weights, factors, first + turn)


@inlined
def _first_peak(work: Work, slot: int, turn: int) -> None:
    peaks = absolute(floats(work.alpha, (slot, 0), _LANES))
    for x in range(_LANES, work.alpha.shape[1], _LANES):
        peaks = maximum(peaks, absolute(floats(work.alpha, (slot, x), _LANES)))
    _note_peak(work, turn, peaks)


@inlined
def _note_peak(work: Work, turn: int, peaks: Any) -> None:
    work.peak[turn] = peak = largest(peaks)
    work.best[turn] = find(peaks, peak) % _LANES


@inlined
def _choose(gram: Array, work: Work, slot: int, turn: int, step: int) -> None:
    """Takes the atom whose correlation is the peak, unless it adds nothing, and extends the Cholesky factor."""
    best = lane = np.uint64(work.best[turn])
    for x in range(len(gram) - _LANES, -1, -_LANES):
        atom = np.uint64(x) + lane
        best = atom if abs(work.alpha[slot, atom]) == work.peak[turn] else best
    remainder = gram[best, best]
    for k in range(step):
        overlap = work.factor[turn, step, k] = work.basis[turn, k, best]
        remainder -= overlap * overlap
    if remainder >= _DEPENDENT:
        work.factor[turn, step, step] = np.sqrt(remainder)
        work.scale[turn] = np.float32(1) / work.factor[turn, step, step]
        work.projection[turn, step] = work.alpha[slot, best] * work.scale[turn]
        work.best[turn], work.used[turn] = best, step + 1


@inlined
def _subtract(gram: Array, work: Work, slot: int, turn: int, step: int) -> None:
    """Orthogonalises the new atom, takes its share out of the correlations, and finds their new peak."""
    best, scale, share = work.best[turn], work.scale[turn], work.projection[turn, step]
    peaks = fill(floats(gram, (0, 0), _LANES), 0.0)
    for x in range(0, len(gram), _LANES):
        row = floats(gram, (best, x), _LANES)
        for k in range(step):
            row -= floats(work.basis, (turn, k, x), _LANES) * work.factor[turn, step, k]
        row *= scale
        store(work.basis, (turn, step, x), row)
        left = floats(work.alpha, (slot, x), _LANES) - row * share
        store(work.alpha, (slot, x), left)
        peaks = maximum(peaks, absolute(left))
    _note_peak(work, turn, peaks)


@inlined
def _solve(work: Work, turn: int, weights: Array, factors: Array, signal: int) -> None:
    """The weights, by back substitution. The factor is kept too, unless `factors` is empty."""
    for k in range(work.used[turn] - 1, -1, -1):
        weight = weights[signal, k] = work.projection[turn, k] / work.factor[turn, k, k]
        for m in range(k):
            work.projection[turn, m] -= work.factor[turn, k, m] * weight
    for k in range(work.used[turn] if len(factors) else 0):
        for m in range(k + 1):
            factors[signal, k, m] = work.factor[turn, k, m]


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
