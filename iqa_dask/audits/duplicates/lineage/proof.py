"""Proof that a file was made from another, by making it again.

Shrinking or saving the keeper must explain the copy, and doing the like to the copy must not explain the keeper. An
enlarged, sharpened or otherwise filtered copy cannot be told safely from its original, so nothing here accepts one.
"""

from typing import NamedTuple

import numpy as np
from PIL.Image import Resampling
from scipy.ndimage import gaussian_filter

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.lattice import Origin, as_jpeg, has_no_trace
from iqa_dask.audits.duplicates.lineage.middle import middle, resampled_middle
from iqa_dask.audits.duplicates.lineage.spectra import Spectra
from iqa_dask.audits.duplicates.lineage.two_sizes import origin_of
from iqa_dask.audits.duplicates.lineage.versions import Pair, Version
from iqa_dask.images.provenance import Coding

SHRUNK, RECOMPRESSED = "a smaller copy", "a recompression"
_SMOOTH_FILTERS = Resampling.LANCZOS, Resampling.BICUBIC, Resampling.BILINEAR, Resampling.HAMMING
# Shrinking by these undoes an enlargement exactly, so they may only speak against a proof.
_BLOCKY_FILTERS = Resampling.BOX, Resampling.NEAREST
_ROUNDING = 0.2  # the mean square, in grey levels, by which two pictures can differ through rounding alone
_EXACT = 0.005  # the share of a difference that may stay unexplained, as by a block at the picture's edge
_COARSER = 1.3  # times the steps of another JPEG


class _Remake(NamedTuple):
    """How near another picture comes to a version, in mean squares."""

    before: float  # as it is
    after: float  # once it is saved as that version was
    expected: float  # what that saving alone would change

    @classmethod
    def of(cls, version: Version, other: Array) -> "_Remake":
        saved = other if version.steps is None else as_jpeg(other, version.steps)
        errors = (
            np.square(a - b).mean() for a, b in ((other, version.middle), (saved, version.middle), (saved, other))
        )
        return cls(*map(float, errors))

    @property
    def unexplained(self) -> float:
        """Measure the share of the difference that saving leaves. It is 0 if that makes the version to the pixel."""
        return self.after / self.before if self.before else 1

    @property
    def misfit(self) -> float:
        """Measure the difference in units of what saving explains. It is about 1 for a version's true source."""
        return self.before / (self.expected + _ROUNDING / 2)


def how_it_was_made(pair: Pair) -> str:
    """Say how the first was made from the second, or nothing if that is not proven."""
    copy, keeper = pair.first, pair.second
    if keeper.coding == Coding.PALETTE:  # whose dithering passes for detail
        return ""
    if not pair.has_one_size:
        is_smaller = np.less_equal(copy.luma.shape, pair.second_as_first.shape).all()
        return SHRUNK if is_smaller and _is_shrunk(pair) else ""
    if copy.steps is not None:
        return RECOMPRESSED if _is_saved_as_jpeg(pair, copy.steps) else ""
    return RECOMPRESSED if copy.coding == Coding.LOSSY and _is_saved_by_another_codec(pair) else ""


def _is_saved_as_jpeg(pair: Pair, steps: Array) -> bool:
    copy, keeper = pair.first, pair.second
    forward, backward = _saved_again(pair), _saved_again(pair.swapped())
    times_coarser = np.inf if keeper.steps is None else copy.coarseness / keeper.coarseness
    is_exact = forward.unexplained < _EXACT
    if times_coarser < 1 / _COARSER:
        # Saving a finer copy always gives its keeper back, so the way back tells nothing.
        return is_exact or (times_coarser < 2 / 3 and forward.unexplained < 0.3)
    if times_coarser > 1 and _may_be_sharpened(pair):
        return False
    if times_coarser < 2 and is_exact:
        return forward.after < backward.after / 4
    # With steps so near, each nearly gives the other. Only a copy that is made to the pixel is proven then.
    if times_coarser < _COARSER or backward.unexplained < 0.6 or (forward.before < _ROUNDING and not is_exact):
        return False
    # Whatever was made from a coarse JPEG gives it back when saved so. But that bears the trace of its lattice.
    source = middle(pair.second_as_first)
    if copy.lattice.fit(source).origin == Origin.COPY:
        return True
    if times_coarser < 2:  # the two lattices then meet by chance, which can feign a trace or hide one
        return forward.unexplained < 0.05 and backward.unexplained > 1
    return forward.unexplained < 0.45 and has_no_trace(source, steps)


def _is_saved_by_another_codec(pair: Pair) -> bool:
    """Tell whether a WebP, HEIC or AVIF only dropped detail. Its codec cannot be run again, so less is known."""
    copy, keeper = pair.first, pair.second
    # Of two such files, either could be the other's copy.
    if keeper.coding == Coding.LOSSY or _may_be_sharpened(pair):
        return False
    backward = _saved_again(pair.swapped())
    if backward.before < 2 * _ROUNDING:
        return False
    if keeper.steps is not None:
        origin = keeper.lattice.fit(middle(pair.swapped().second_as_first)).origin
        if origin == Origin.SOURCE:
            return True
        if origin == Origin.COPY or backward.unexplained < 0.55:
            return False
    source = middle(pair.second_as_first)
    ours, theirs = (luma - gaussian_filter(luma, 1.5) for luma in (copy.middle, source))
    added_detail = np.square(ours).mean() - np.square(theirs).mean()
    return bool(added_detail < 0.1 * np.square(ours - theirs).mean())


def _is_shrunk(pair: Pair) -> bool:
    copy, keeper = pair.first, pair.second
    large = pair.second_as_first
    origin = origin_of(copy, large)
    if origin == Origin.SOURCE:
        return False
    forward = min(_resized_again(pair, _SMOOTH_FILTERS), key=lambda remake: remake.after)
    backward = min(_resized_again(pair.swapped(), _SMOOTH_FILTERS + _BLOCKY_FILTERS), key=lambda remake: remake.misfit)
    if copy.steps is None:
        is_remade = forward.before < 1.5 * _ROUNDING and backward.before > 5 * max(forward.before, _ROUNDING)
    else:
        is_remade = 0.8 < forward.misfit < 1.4 and forward.unexplained < 0.7
    # What a codec that cannot be run again did to the keeper is unknown, and could be all that it has more.
    is_plain = keeper.coding != Coding.LOSSY or forward.unexplained < 0.25
    if is_remade and is_plain and backward.misfit > 1.25 * forward.misfit:
        return True
    # Good filters differ in their details, but all leave the lower frequencies as they are, and weaken the highest.
    spectra = Spectra.of(large, copy.luma)
    # Heavy compression lowers the gains, as a blocky enlargement does. But only it rounds the keeper to the lattice.
    least_gain = 0.65 if origin == Origin.COPY else 0.88
    lower, upper = spectra.gains
    is_faithful = least_gain < lower < 1.06 and least_gain < upper < (1.18 if spectra.top > 1.5 else 1.08)
    is_explained = forward.before < backward.before and backward.misfit > 1.15
    return is_faithful and spectra.top > 1.2 and is_explained


def _may_be_sharpened(pair: Pair) -> bool:
    """Tell whether the second's detail is that of the first, made stronger."""
    return max(Spectra.of(pair.second_as_first, pair.first.luma).gains) > 1.04


def _saved_again(pair: Pair) -> _Remake:
    remakes = (_Remake.of(pair.first, middle(luma)) for luma in pair.second_as_read)
    return min(remakes, key=lambda remake: remake.after)


def _resized_again(pair: Pair, filters: tuple[Resampling, ...]) -> list[_Remake]:
    """Resize the second to the first by each filter."""
    version = pair.first
    resized = (
        resampled_middle(luma, version.luma.shape, version.middle.shape, resampling)
        for luma in pair.second_as_read
        for resampling in filters
    )
    return [_Remake.of(version, other) for other in resized]
