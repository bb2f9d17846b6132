"""Whether the larger of two files is an enlargement, or the smaller was shrunk."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.lineage.lattice import Origin, first_is_the_copy
from iqa_dask.audits.duplicates.lineage.middle import resampled_middle
from iqa_dask.audits.duplicates.lineage.spectra import Spectra
from iqa_dask.audits.duplicates.lineage.versions import Loser, Version

_ENLARGEMENT, _SMALLER_COPY = Loser(True, "an enlargement"), Loser(False, "a smaller copy")
_FILTERS = Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BILINEAR, Image.Resampling.NEAREST
_BLOCK = 8
_RESIZING_NOISE = 0.3  # a mean square in grey levels, from rounding after each pass of the filter


def loser_of_two_sizes(large: Version, small: Version, large_as_small: Array, small_as_large: Array) -> Loser:
    of_small = origin_of(small, large_as_small)
    if of_small == Origin.SOURCE:
        return _ENLARGEMENT
    spectra = Spectra.of(large_as_small, small.luma)
    if spectra.is_small_weaker:
        return _SMALLER_COPY
    # The larger is the weaker: it is an enlargement, or the smaller was sharpened, as exports often are.
    of_large = Origin.COPY if _is_given_by_resizing(large, small_as_large) else origin_of(large, small_as_large)
    is_large = first_is_the_copy(of_large, of_small)
    if is_large is not None:
        return _ENLARGEMENT if is_large else _SMALLER_COPY
    if spectra.has_large_more and not spectra.looks_enlarged:
        return _SMALLER_COPY
    if spectra.is_large_blurred and _are_of_nearly_one_size(large, small_as_large):
        return _ENLARGEMENT
    likelier = _ENLARGEMENT if spectra.looks_enlarged else _SMALLER_COPY
    return likelier._replace(is_a_guess=True)


def origin_of(version: Version, other: Array) -> Origin:
    """Find what a version is to a picture of another size, by the first of the usual filters that tells."""
    if _are_of_nearly_one_size(version, other):  # they all but share a grid, where traces come by chance
        return Origin.UNKNOWN
    origins = (version.lattice.fit(resized).origin for resized in _resized_like(version, other))
    return next((origin for origin in origins if origin != Origin.UNKNOWN), Origin.UNKNOWN)


def _are_of_nearly_one_size(version: Version, other: Array) -> bool:
    return bool(np.abs(np.subtract(version.luma.shape, other.shape)).max() < _BLOCK)


def _is_given_by_resizing(version: Version, other: Array) -> bool:
    """Tell whether resizing the other gives this version to the pixel, as only a lossless file can be."""
    if version.steps is not None:
        return False
    errors = (np.square(resized - version.middle).mean() for resized in _resized_like(version, other))
    return any(error < _RESIZING_NOISE for error in errors)


def _resized_like(version: Version, other: Array) -> Iterator[Array]:
    for resampling in _FILTERS:
        yield resampled_middle(other, version.luma.shape, version.middle.shape, resampling)
