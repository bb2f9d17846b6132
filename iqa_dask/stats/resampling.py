"""Splits and bootstrap samples that keep each reference's images together."""

from collections.abc import Iterator

import numpy as np

from iqa_dask.arrays import Array

TEST_SHARE = 0.2


def held_out(groups: Array, seed: int, split: int) -> Array:
    """Mark the test side of one random 80/20 split, which is the same wherever it is computed."""
    names, group = np.unique(groups, return_inverse=True)
    order = np.random.RandomState([seed, split]).permutation(len(names))
    return np.asarray(order[group] < max(round(TEST_SHARE * len(names)), 1))


def folds(groups: Array, count: int, seed: int) -> Array:
    """Choose each row's fold."""
    names, group = np.unique(groups, return_inverse=True)
    return np.asarray(np.random.RandomState(seed).permutation(len(names))[group] % count)


def bootstrap_samples(groups: Array, count: int, seed: int) -> Iterator[Array]:
    names, group = np.unique(groups, return_inverse=True)
    random = np.random.RandomState(seed)
    for _ in range(count):
        drawn = np.bincount(random.randint(len(names), size=len(names)), minlength=len(names))
        yield np.repeat(np.arange(len(group)), drawn[group])
