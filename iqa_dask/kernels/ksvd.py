"""K-SVD (Aharon, Elad and Bruckstein, 2006) with the approximate atom update of Rubinstein et al."""

from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel
from iqa_dask.kernels.omp import UNUSED, Dictionary


def ksvd(signals: Array, size: int, sparsity: int, iterations: int, random: np.random.RandomState) -> Dictionary:
    """Learn `size` atoms, starting from random signals, and from noise where those run out."""
    signals = np.ascontiguousarray(signals[np.any(signals, axis=1)], np.float32)
    starts = signals[random.permutation(len(signals))[:size]]
    atoms = _unit(np.concatenate([starts, random.standard_normal((size - len(starts), signals.shape[1]))]))
    for _ in range(iterations if len(signals) else 0):
        chosen, weights = Dictionary(atoms).code(signals, sparsity)
        errors = _update_atoms(signals, atoms, chosen, weights)
        _replace_unused(atoms, chosen, signals, errors)
    return Dictionary(atoms)


def _unit(rows: Array) -> Array:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.float32)


def _replace_unused(atoms: Array, chosen: Array, signals: Array, errors: Array) -> None:
    """An atom that no signal chose becomes one of the signals that are explained worst."""
    unused = np.flatnonzero(np.bincount(chosen[chosen != UNUSED], minlength=len(atoms)) == 0)[: len(signals)]
    if len(unused):
        atoms[unused] = _unit(signals[np.argsort(-errors, kind="stable")[: len(unused)]])


@kernel
def _update_atoms(signals: Array, atoms: Array, chosen: Array, weights: Array) -> Array:
    """One power iteration for each atom in turn. Returns each signal's squared residual."""
    size, length = atoms.shape
    residual = signals.copy()
    users, slots = np.empty((size, len(signals)), np.uint32), np.empty((size, len(signals)), np.uint8)
    counts = np.zeros(size, np.int64)
    for i in range(len(signals)):
        for k in range(chosen.shape[1]):
            if chosen[i, k] != UNUSED:
                used = np.uint64(chosen[i, k])
                users[used, counts[used]], slots[used, counts[used]] = i, k
                counts[used] += 1
                _add(residual, i, atoms, used, -weights[i, k])
    atom = np.empty((1, length), np.float32)
    for j in range(size):
        atom[:] = 0
        for n in range(counts[j]):
            user, weight = users[j, n], weights[users[j, n], slots[j, n]]
            _add(residual, user, atoms, j, weight)
            _add(atom, 0, residual, user, weight)
        norm = np.sqrt(_dot(atom, 0, atom, 0))
        for element in range(length if norm > 0 else 0):
            atoms[j, element] = atom[0, element] / norm
        for n in range(counts[j]):
            _add(residual, users[j, n], atoms, j, -_dot(residual, users[j, n], atoms, j))
    errors = np.empty(len(signals), np.float32)
    for i in range(len(signals)):
        errors[i] = _dot(residual, i, residual, i)
    return errors


@inlined
def _add(target: Array, i: Any, source: Array, j: Any, weight: Any) -> None:
    for element in range(target.shape[1]):
        target[i, element] += weight * source[j, element]


@inlined
def _dot(a: Array, i: Any, b: Array, j: Any) -> Any:
    dot = np.float32(0)
    for element in range(a.shape[1]):
        dot += a[i, element] * b[j, element]
    return dot
