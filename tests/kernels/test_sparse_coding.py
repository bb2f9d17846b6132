import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import orthogonal_mp_gram

from iqa_dask.kernels.ksvd import ksvd
from iqa_dask.kernels.omp import UNUSED, Dictionary


def unit_atoms(count, length, seed=0):
    atoms = np.random.RandomState(seed).standard_normal((count, length))
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def rebuilt(atoms, codes):
    return np.einsum("nk,nkl->nl", codes.weights, atoms[codes.atoms])


def test_omp_chooses_scikit_learns_atoms_with_its_residual():
    atoms, signals = unit_atoms(242, 121), np.random.RandomState(1).normal(0, 30, (300, 121))
    theirs = orthogonal_mp_gram(atoms @ atoms.T, atoms @ signals.T, n_nonzero_coefs=12).T
    codes = Dictionary(atoms).code(signals, 12)
    same = np.array([set(ours) == set(np.flatnonzero(row)) for ours, row in zip(codes.atoms, theirs, strict=True)])
    assert same.mean() >= 0.99
    residuals = [np.linalg.norm(signals - made, axis=1) for made in (rebuilt(atoms, codes), theirs @ atoms)]
    assert_allclose(residuals[0][same], residuals[1][same], rtol=1e-5)


def test_a_code_does_not_depend_on_its_neighbours():
    dictionary, signals = Dictionary(unit_atoms(242, 121)), np.random.RandomState(1).normal(0, 30, (70, 121))
    assert_array_equal(dictionary.code(signals, 12).weights[33:38], dictionary.code(signals[33:38], 12).weights)


def test_zero_signals_and_duplicate_atoms():
    atoms = np.repeat(unit_atoms(3, 16), 4, axis=0)
    signals = np.array([np.zeros(16), 5 * atoms[0] - 2 * atoms[4], np.ones(16)])
    codes = Dictionary(atoms).code(signals, 8)
    assert (codes.atoms != UNUSED).sum(axis=1).tolist() == [0, 2, 3]
    assert_allclose(rebuilt(atoms, codes)[:2], signals[:2], atol=1e-5)


def test_the_guided_fit_is_least_squares_on_the_others_atoms():
    atoms, (guides, signals) = unit_atoms(256, 64), np.random.RandomState(2).normal(0, 30, (2, 20, 64))
    dictionary = Dictionary(atoms)
    chosen, factors = dictionary.supports(guides, 8)
    expected = [np.linalg.lstsq(atoms[some].T, signal)[0] for some, signal in zip(chosen, signals, strict=True)]
    assert_allclose(dictionary.fit(signals, chosen, factors), expected, atol=1e-3)


def test_ksvd_recovers_a_planted_dictionary():
    planted, random = unit_atoms(50, 20), np.random.RandomState(3)
    signals = np.array([random.standard_normal(3) @ planted[random.choice(50, 3, replace=False)] for _ in range(3000)])
    learned = ksvd(signals, 50, 3, 80, random).atoms
    assert (np.abs(planted @ learned.T).max(axis=1) > 0.99).mean() >= 0.85


def test_ksvd_with_fewer_usable_signals_than_atoms():
    signals = np.concatenate([np.zeros((5, 16)), unit_atoms(3, 16)])
    for usable in (signals, signals[:5]):
        dictionary = ksvd(usable, 30, 4, 5, np.random.RandomState(0))
        assert_allclose(np.linalg.norm(dictionary.atoms, axis=1), np.ones(30), atol=1e-5)
        assert_allclose(rebuilt(dictionary.atoms, dictionary.code(usable, 4)), usable, atol=1e-4)
