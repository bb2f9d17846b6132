"""Of two files of one picture, which has lost less.

Neither size tells: a copy can be enlarged, or saved again in a larger file. JPEG's lattice often shows which was made
from which. Where it does not, the one with more detail has lost less.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lattice import Lattice

SMALLER, ENLARGED, RECOMPRESSED = "a smaller copy", "an enlargement", "a recompression"
_PART = 768  # the side of the middle part that is compared
_NEAR, _OUTSIDE = 0.75, 0.05


@dataclass(frozen=True)
class Version:
    """A picture's luminance. Of a JPEG it is as stored, with the steps of its quantisation."""

    luma: Array
    steps: Array | None


class Loser(NamedTuple):
    is_first: bool
    why: str
    is_a_guess: bool = False  # from detail alone, which an edit may add


def loser(first: Version, second: Version, first_as_second: Array, second_as_first: Array) -> Loser | None:
    """None for a tie. The arrays are each one's luminance, turned to lie as the other is stored."""
    sizes = first.luma.size, second.luma.size
    if max(sizes) > 1.02 * min(sizes):
        is_first_larger = sizes[0] > sizes[1]
        small, large = (second, first_as_second) if is_first_larger else (first, second_as_first)
        if _is_enlargement(large, small):
            return Loser(is_first_larger, ENLARGED)
        return Loser(not is_first_larger, SMALLER)
    if first.luma.shape != second_as_first.shape:
        return None
    lattices = [Lattice(_middle(version.luma), version.steps) for version in (first, second)]
    fits = [
        lattice.fit(_middle(other)) for lattice, other in zip(lattices, (second_as_first, first_as_second), strict=True)
    ]
    is_source = [fit is not None and fit.near > _NEAR for fit in fits]
    # Its multiples can also be multiples of a finer copy's steps, so of two the coarser is the source.
    coarseness = [(lattice.coarseness, lattice.stated.sum()) for lattice in lattices]
    if all(is_source):
        return None if coarseness[0] == coarseness[1] else Loser(coarseness[0] < coarseness[1], RECOMPRESSED)
    if any(is_source):
        return Loser(is_source[1], RECOMPRESSED)
    outside = [1 if fit is None else fit.outside for fit in fits]
    if min(outside) < _OUTSIDE:  # rounding the one gives the other; if that goes both ways, the finer added nothing
        is_clear = max(outside) > 2 * min(outside) + 0.01
        return Loser(outside[0] < outside[1] if is_clear else coarseness[0] < coarseness[1], RECOMPRESSED)
    advantage = _more_detail(_middle(first.luma), _middle(second_as_first))
    return Loser(advantage < 0, RECOMPRESSED, is_a_guess=True) if advantage else None


def _is_enlargement(large: Array, small: Version) -> bool:
    """It bears the smaller one's lattice, or has next to nothing beyond its resolution and less than it below that.

    In doubt it is not one, since the larger is the safer to keep.
    """
    part = _middle(small.luma)
    (top, left), scale = _corner(small.luma), np.divide(large.shape, small.luma.shape)
    box = np.array([left, top, left + part.shape[1], top + len(part)]) * np.tile(scale[::-1], 2)
    size = np.rint(np.multiply(part.shape, np.minimum(scale, 2))).astype(int).clip(part.shape)
    limits = [np.inf, np.inf, large.shape[1], len(large)]
    same_part = Image.fromarray(large).resize(
        tuple(size[::-1]), Image.Resampling.LANCZOS, tuple(np.minimum(box, limits))
    )
    of_large = dctn(np.asarray(same_part, np.float32), norm="ortho") * np.sqrt(part.size / size.prod())
    of_small, shared = dctn(part, norm="ortho"), of_large[: len(part), : part.shape[1]]
    if (fit := Lattice(part, small.steps).fit(idctn(shared, norm="ortho"))) and fit.near > _NEAR:
        return True
    # As a share of the smaller one's highest
    frequency = np.maximum.outer(np.arange(size[0]) / len(part), np.arange(size[1]) / part.shape[1])
    beyond, below = frequency > min(1.2, (1 + frequency.max()) / 2), (frequency > 0.4) & (frequency < 0.7)
    if np.square(of_large[beyond]).mean() > 0.03 * np.square(of_large[below]).mean():
        return False
    # Whichever was resampled from the other is the weaker at the top of their common band.
    highest = frequency[: len(part), : part.shape[1]] > 0.75
    ours, theirs = shared[highest], of_small[highest]
    return bool(
        ours @ ours < 0.8 * (theirs @ theirs) and ours @ theirs > 0.8 * np.linalg.norm(ours) * np.linalg.norm(theirs)
    )


def _more_detail(first: Array, second: Array) -> float:
    """Of the first, as energy in fine detail. It is 0 where they differ by no more than rounding."""
    one, other = (luma - gaussian_filter(luma, 1.5) for luma in (first, second))
    return float(np.square(one).mean() - np.square(other).mean()) if np.square(one - other).mean() > 0.2 else 0


def _corner(luma: Array) -> tuple[int, int]:
    top, left = (max(side - _PART, 0) // 16 * 8 for side in luma.shape)
    return top, left


def _middle(luma: Array) -> Array:
    """In whole blocks."""
    top, left = _corner(luma)
    part = luma[top : top + _PART, left : left + _PART]
    return part[: len(part) // 8 * 8, : part.shape[1] // 8 * 8].astype(np.float32)
