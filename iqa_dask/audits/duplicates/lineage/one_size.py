"""Which of two files of one size was saved from the other."""

import numpy as np
from scipy.ndimage import gaussian_filter

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.lattice import Origin, as_jpeg, first_is_the_copy
from iqa_dask.audits.duplicates.lineage.spectra import Spectra
from iqa_dask.audits.duplicates.lineage.versions import Loser, Version

_RECOMPRESSED = "a recompression"
_PLAIN_TRACE = 0.45
_FEW_OUTSIDE, _MANY_OUTSIDE = 0.05, 0.1
_AS_BY_A_FILTER = 2
_LIFTED = 0.87  # the softer one's share of the sharper's energy in coarse detail, which codecs leave alone
_ROUNDING_NOISE = 0.2  # the mean square, in grey levels, by which two pictures can differ through rounding alone


def loser_of_one_size(coarse: Version, fine: Version, coarse_as_fine: Array, fine_as_coarse: Array) -> Loser | None:
    """Find which was saved from the other.

    The first has the coarser steps, or the same. The arrays are their middles.
    """
    of_coarse, of_fine = coarse.lattice.fit(fine_as_coarse), fine.lattice.fit(coarse_as_fine)
    origins = [of_coarse.origin, of_fine.origin]
    do_they_agree = set(origins) == {Origin.SOURCE, Origin.COPY}
    if of_coarse.outside is not None and of_fine.outside is not None and not do_they_agree:
        # On one grid, the multiples of one step meet those of another by chance, so a faint trace alone is none.
        origins = [Origin.UNKNOWN if origin == Origin.SOURCE else origin for origin in origins]
        times_coarser = coarse.coarseness / fine.coarseness
        if of_coarse.origin == Origin.SOURCE and _is_no_chance(of_coarse.trace, times_coarser):
            return Loser(False, _RECOMPRESSED)
        if min(of_coarse.outside, of_fine.outside) < _FEW_OUTSIDE:
            return _by_rounding(coarse, fine, of_coarse.outside, of_fine.outside)
    is_first = first_is_the_copy(*origins)
    if is_first is not None:
        return Loser(is_first, _RECOMPRESSED)
    if _is_given_by_saving(coarse, fine_as_coarse):
        return Loser(True, _RECOMPRESSED)
    return _by_detail(coarse, fine, fine_as_coarse)


def _is_no_chance(trace: float, times_coarser: float) -> bool:
    """Tell whether a trace is real. The finer the other's own steps, the less can they look like a trace."""
    return times_coarser > 3 or (times_coarser > 1.3 and trace > _PLAIN_TRACE)


def _by_rounding(coarse: Version, fine: Version, coarse_outside: float, fine_outside: float) -> Loser | None:
    """Decide by rounding.

    Rounding one gives the other, which is then the copy. If that goes both ways, the finer added nothing.
    """
    least, most = sorted([coarse_outside, fine_outside])
    # Clipping vivid colours puts a few outside either way, and more of the finer one's.
    if most > min(5 * least + 0.002, _MANY_OUTSIDE):
        return Loser(coarse_outside < fine_outside, _RECOMPRESSED)
    if coarse.coarseness == fine.coarseness:
        return None
    return Loser(False, _RECOMPRESSED)


def _is_given_by_saving(version: Version, other: Array) -> bool:
    """Tell whether saving the other with this version's steps gives this version.

    This is for a page or a screen, whose blocks are all clipped, which spoils their coefficients.
    """
    if version.steps is None:
        return False
    before = np.square(other - version.middle).mean()
    after = np.square(as_jpeg(other, version.steps) - version.middle).mean()
    return bool(after < before / 10)


def _by_detail(first: Version, second: Version, second_as_first: Array) -> Loser | None:
    """Decide by detail.

    The softer has lost more, if it looks compressed or blurred. Otherwise the other may be noisy or sharpened.
    """
    one, other = (luma - gaussian_filter(luma, 1.5) for luma in (first.middle, second_as_first))
    difference = np.square(one - other).mean()
    if difference < _ROUNDING_NOISE:
        return None
    # Near 1 if some details were dropped or added, and far more if all were scaled, as a filter does
    advantage = (np.square(one).mean() - np.square(other).mean()) / difference
    is_first_softer = bool(advantage < 0)
    softer, sharper = (first, second) if is_first_softer else (second, first)
    is_filtered = abs(advantage) >= _AS_BY_A_FILTER
    the_softer = Loser(is_first_softer, _RECOMPRESSED, is_a_guess=True)
    if softer.size < sharper.size and not is_filtered:
        return the_softer
    middles = (first.middle, second_as_first) if is_first_softer else (second_as_first, first.middle)
    spectra = Spectra.of(*middles)
    if spectra.is_large_blurred:
        return the_softer
    looks_sharpened = is_filtered and spectra.low < _LIFTED
    return the_softer.swapped() if looks_sharpened else the_softer
