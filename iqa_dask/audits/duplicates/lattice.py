"""The traces of JPEG's quantisation, which rounds each coefficient of each 8 x 8 block to a multiple of its step.

What was made from a JPEG still has its coefficients near those multiples. What a JPEG was made from has them anywhere
between, but never more than half a step away.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dctn

from iqa_dask.arrays import Array

_FEWEST = 100  # coefficients that tell anything
_ROUNDING = 0.75  # how far rounding the pixels may move a coefficient
_STEPS, _VALUES = np.arange(3, 100), np.arange(512) / 2
_IS_BEYOND_ZERO = _STEPS[:, None] / 2 < _VALUES
_ON_MULTIPLE = np.cos(2 * np.pi * _VALUES / _STEPS[:, None]) * _IS_BEYOND_ZERO


class Fit(NamedTuple):
    """Shares of a JPEG's coefficients, by how far another picture's lie from them."""

    near: float  # within a quarter of a step, which is a half by chance
    outside: float  # so far that rounding would not give the JPEG's


class Lattice:
    """Of a picture in whole blocks. `stated` are the steps in its header, if it is a JPEG."""

    def __init__(self, luma: Array, stated: Array | None) -> None:
        blocks = _blocks(luma)
        self._is_unclipped = (blocks.min(axis=(1, 2)) > 0) & (blocks.max(axis=(1, 2)) < 255)
        self._coefficients = self._coefficients_of(luma)
        self.stated = np.ones(63) if stated is None else stated.ravel()[1:]
        # A picture that was saved again in a larger file has coarser steps than it states.
        earlier = np.array([_step_of(values) for values in self._coefficients.T])
        has_earlier = (earlier[:20] > 1.5 * self.stated[:20]).sum() >= 5
        self._steps = np.where(earlier > self.stated, earlier, 0) if has_earlier else self.stated * (stated is not None)
        self.coarseness = float(np.maximum(self._steps, self.stated)[[0, 1, 7, 8, 15]].sum())

    def fit(self, other: Array) -> Fit | None:
        """Resampling or a change of contrast weakens each frequency by a factor, which `near` allows for."""
        steps = np.maximum(self._steps, 1)
        own, theirs = np.rint(self._coefficients / steps), self._coefficients_of(other) / steps
        counts = (own != 0) & (self._steps > 0)  # zeros are near by nature
        if counts.sum() < _FEWEST:
            return None
        outside = (np.abs(theirs - own) > 0.5 + _ROUNDING / steps)[counts].mean()
        gains = (own * own).sum(axis=0) / np.maximum((own * theirs).sum(axis=0), 1e-6)
        # Rounding hides the smallest steps, and a factor says little where all multiples are the first.
        telling = counts & (steps >= min(4, np.median(steps[counts.any(axis=0)]))) & ((np.abs(own) > 1).sum(axis=0) > 2)
        near = (np.abs(theirs * gains - own) < 0.25)[telling].mean() if telling.sum() >= _FEWEST else 0
        return Fit(float(near), float(outside))

    def _coefficients_of(self, luma: Array) -> Array:
        return np.asarray(dctn(_blocks(luma)[self._is_unclipped], axes=(1, 2), norm="ortho").reshape(-1, 64)[:, 1:])


def _step_of(values: Array) -> int:
    """The one on whose multiples they lie, or 0."""
    counts = np.bincount(np.rint(2 * np.abs(values)).astype(int), minlength=len(_VALUES))[: len(_VALUES)]
    beyond_zero = _IS_BEYOND_ZERO @ counts
    agreement = _ON_MULTIPLE @ counts / np.maximum(beyond_zero, 1)
    # A step must explain all the values that are plainly not zero.
    fits = (agreement > 0.7) & (beyond_zero >= max(0.8 * counts[_VALUES > 3].sum(), 20))
    return int(_STEPS[fits][agreement[fits].argmax()]) if fits.any() else 0


def _blocks(luma: Array) -> Array:
    return luma.reshape(len(luma) // 8, 8, -1, 8).swapaxes(1, 2).reshape(-1, 8, 8)
