"""The traces of JPEG's quantisation, which rounds each coefficient of each 8 x 8 block to a multiple of its step.

What was made from a JPEG still has its coefficients near those multiples. What a JPEG was made from has them anywhere
between, but never more than half a step away.
"""

import io
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.fft import dctn

from iqa_dask.arrays import Array

_FEWEST = 100  # coefficients that tell anything
_FEWEST_FOR_A_GAIN, _FEWEST_FOR_A_COPY = 10, 500
_LEAST_TRACE = 0.04
# In steps. Rounding leaves 0.29, and a copy's noise this small could not have hidden the trace.
_WIDEST_SPREAD = 0.34
_NONE_OUTSIDE = 0.005
_ROUNDING = 0.75  # how far rounding the pixels may move a coefficient
_STEPS, _VALUES = np.arange(3, 100), np.arange(512) / 2
_IS_BEYOND_ZERO = _STEPS[:, None] / 2 < _VALUES
_ON_MULTIPLE = np.cos(2 * np.pi * _VALUES / _STEPS[:, None]) * _IS_BEYOND_ZERO


class Origin(Enum):
    """What a JPEG is to another picture."""

    SOURCE = auto()
    COPY = auto()
    UNKNOWN = auto()


def first_is_the_copy(first: Origin, second: Origin) -> bool | None:
    """Decide from what each of two is to the other. Return None if they tell nothing, or contradict each other."""
    if first == second:
        return None
    if Origin.SOURCE in (first, second):
        return second == Origin.SOURCE
    return first == Origin.COPY


class Fit(NamedTuple):
    """How another picture's coefficients lie to a JPEG's."""

    outside: float | None  # the share of the JPEG's that rounding them would not give; None if it has too few
    trace: float = 0  # 1 if they are all on its multiples, and 0 by chance
    origin: Origin = Origin.UNKNOWN


class Lattice:
    """Of a picture in whole blocks. `stated` are the steps in its header, if it is a JPEG."""

    def __init__(self, luma: Array, stated: Array | None) -> None:
        blocks = _blocks(luma)
        is_unclipped = (blocks.min(axis=(1, 2)) > 0) & (blocks.max(axis=(1, 2)) < 255)
        self._is_witness = is_unclipped & _is_first_of_its_kind(blocks)
        coefficients = self._coefficients_of(luma)
        stated_steps = np.ones(63) if stated is None else stated.ravel()[1:]
        # A picture that was saved again in a larger file has coarser steps than it states.
        earlier = _steps_of(coefficients.T)
        has_earlier = (earlier[:20] > 1.5 * stated_steps[:20]).sum() >= 5
        if has_earlier:
            self._steps = np.where(earlier > stated_steps, earlier, 0)
        else:
            self._steps = np.zeros(63) if stated is None else stated_steps
        self._units = np.maximum(self._steps, 1)  # a step of 0 is one that is not known
        self._multiples = np.where(self._steps > 0, np.rint(coefficients / self._units), 0)

    def fit(self, other: Array) -> Fit:
        """Measure how another picture's coefficients lie to this lattice."""
        own = self._multiples
        if np.count_nonzero(own) < _FEWEST:
            return Fit(None)
        theirs = self._coefficients_of(other) / self._units
        is_outside = np.abs(theirs - own) > 0.5 + _ROUNDING / self._units
        outside = float(is_outside[own != 0].mean())  # zeros are near by nature

        own, theirs = self._levelled(theirs)
        # Chosen by the other's values alone, so that nothing but a trace of this lattice gathers them on multiples
        values = theirs[np.abs(theirs) > 1.5]
        if len(values) < _FEWEST:
            return Fit(outside)
        trace = float(np.cos(2 * np.pi * values).mean())
        by_chance = 3 / np.sqrt(len(values))
        if trace > _LEAST_TRACE + by_chance:
            return Fit(outside, trace, Origin.SOURCE)
        spread = np.sqrt(np.square(theirs - own)[np.abs(own) > 1].mean())
        is_rounded = spread < _WIDEST_SPREAD or outside < _NONE_OUTSIDE
        is_copy = is_rounded and trace < _LEAST_TRACE and len(values) >= _FEWEST_FOR_A_COPY
        return Fit(outside, trace, Origin.COPY if is_copy else Origin.UNKNOWN)

    def _levelled(self, theirs: Array) -> tuple[Array, Array]:
        """Return its multiples and the other's values, at the frequencies that tell anything.

        Resampling or sharpening scales each frequency by a gain of its own, which is undone.
        """
        is_large = np.abs(self._multiples) > 1
        large = self._multiples * is_large
        gains = np.square(large).sum(axis=0) / np.maximum((large * theirs).sum(axis=0), 1e-6)
        is_telling = (is_large.sum(axis=0) >= _FEWEST_FOR_A_GAIN) & (gains > 1 / 3) & (gains < 3)
        if is_telling.any():  # rounding the pixels blurs the smallest steps, so they count only if most are such
            is_telling &= self._steps >= min(3, np.median(self._steps[is_telling]))
        return self._multiples[:, is_telling], (theirs * gains)[:, is_telling]

    def _coefficients_of(self, luma: Array) -> Array:
        return np.asarray(dctn(_blocks(luma)[self._is_witness], axes=(1, 2), norm="ortho").reshape(-1, 64)[:, 1:])


def as_jpeg(luma: Array, steps: Array) -> Array:
    """Save as a JPEG with those steps, and decode that. Most programs use libjpeg too, so they get the same pixels."""
    file = io.BytesIO()
    Image.fromarray(luma.astype(np.uint8)).save(file, "JPEG", qtables=[steps.astype(int).ravel().tolist()])
    return np.asarray(Image.open(file), np.float32)


def has_no_trace(luma: Array, steps: Array) -> bool:
    """Tell whether a picture's coefficients plainly lie anywhere between the multiples of these steps."""
    blocks = _blocks(luma)
    values = (dctn(blocks[_is_first_of_its_kind(blocks)], axes=(1, 2), norm="ortho") / steps).reshape(-1, 64)[:, 1:]
    values = values[np.abs(values) > 0.5]
    return len(values) >= _FEWEST and bool(np.cos(2 * np.pi * values).mean() < 3 * _LEAST_TRACE)


def _steps_of(frequencies: Array) -> Array:
    """Find, for each row of values, the step on whose multiples they lie, or 0."""
    halves = np.rint(2 * np.abs(frequencies)).astype(int)
    counts = np.array([np.bincount(row, minlength=len(_VALUES))[: len(_VALUES)] for row in halves], float)
    beyond_zero = counts @ _IS_BEYOND_ZERO.T
    agreement = counts @ _ON_MULTIPLE.T / np.maximum(beyond_zero, 1)
    # A step must explain all the values that are plainly not zero.
    least = np.maximum(0.8 * counts[:, _VALUES > 3].sum(axis=1, keepdims=True), 20)
    fits = (agreement > 0.7) & (beyond_zero >= least)
    return np.where(fits.any(axis=1), _STEPS[np.where(fits, agreement, 0).argmax(axis=1)], 0)


def _is_first_of_its_kind(blocks: Array) -> Array:
    """Mark each distinct block once.

    A screen repeats its blocks along every edge, and would turn one coincidence into a thousand.
    """
    as_bytes = blocks.astype(np.uint8, order="C").reshape(-1, 64).view("V64").ravel()
    is_first = np.zeros(len(blocks), bool)
    is_first[np.unique(as_bytes, return_index=True)[1]] = True
    return is_first


def _blocks(luma: Array) -> Array:
    return luma.reshape(len(luma) // 8, 8, -1, 8).swapaxes(1, 2).reshape(-1, 8, 8)
