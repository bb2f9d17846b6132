"""SSS's global dictionary, learned online (Mairal et al., 2009)."""

import warnings

import numpy as np
from sklearn.decomposition import MiniBatchDictionaryLearning

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.metrics.sss import ATOMS

BLOCKS = 50_000
_PENALTY, _BATCH = 0.1, 256


def fit_dictionary(blocks: Array, seed: int) -> Array:
    """Learn atoms of unit length, one a row. Blocks keep their means, as they do when they are scored."""
    vectors = blocks.reshape(len(blocks), -1).astype(float) / 255
    if not vectors.var(axis=1).any():
        raise UsageError("The images have no detail to learn a dictionary from; give photographs.")
    learner = MiniBatchDictionaryLearning(ATOMS, alpha=_PENALTY, batch_size=_BATCH, max_iter=1, random_state=seed)
    with warnings.catch_warnings(action="ignore"):  # LARS remarks on every degenerate block
        atoms = learner.fit(vectors).components_
    lengths = np.linalg.norm(atoms, axis=1, keepdims=True)
    return np.asarray((atoms / np.maximum(lengths, 1e-12))[lengths[:, 0] > 0], np.float32)
