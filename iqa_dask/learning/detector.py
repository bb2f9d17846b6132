"""SFF's feature detector: whitening, then FastICA (Chang et al., section II-A)."""

import warnings

import numpy as np
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError

BLOCKS, COMPONENTS = 18_000, 8
_LUMA = np.array([0.299, 0.587, 0.114])


def fit_detector(blocks: Array, seed: int) -> Array:
    """Fit a matrix of 8 x 192, with elements in the order row + 8·column + 64·channel.

    From grey blocks, it sees luminance alone.
    """
    vectors = blocks.transpose(0, 3, 2, 1).reshape(len(blocks), -1).astype(float)
    vectors -= vectors.mean(axis=1, keepdims=True)
    variances, directions = np.linalg.eigh(vectors.T @ vectors / len(vectors))
    variances, directions = variances[::-1][:COMPONENTS], directions[:, ::-1][:, :COMPONENTS]
    if variances[-1] < 1e-6:
        raise UsageError("The images have too little detail to learn a detector from; give photographs.")
    directions = directions * np.sign(directions[np.abs(directions).argmax(axis=0), np.arange(COMPONENTS)])
    whitening = directions.T / np.sqrt(variances)[:, None]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # any rotation is a valid detector
        ica = FastICA(whiten=False, fun="logcosh", max_iter=2000, tol=1e-8, random_state=seed).fit(
            vectors @ whitening.T
        )
    detector: Array = ica.components_ @ whitening
    return detector if blocks.shape[3] == 3 else np.kron(_LUMA, detector)
