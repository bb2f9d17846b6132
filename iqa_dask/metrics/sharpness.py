"""How sharp the sharpest part of a picture is, at about 2,048 pixels.

Blur takes more from a fine band of frequencies than from the next, whatever the contrast. So the ratio of their
energies, in the few tiles where it is highest, gives the width of the blur. Each direction is judged apart, since
camera shake leaves one of them sharp. Two pairs of bands are tried: the finest sees slight blur, and the next sees
through the noise and JPEG blocks that can hide blur from the finest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.bands import band_energies, halved
from iqa_dask.metrics.base import Info, Metric, Parts, Score, UndefinedError
from iqa_dask.metrics.picture import Detail, Picture, detail_factor
from iqa_dask.metrics.viewing import VIEW

SOFT_BELOW = 40.0
SMALLEST = 96

_SOFT_BLUR = 1.8  # the deviation, in pixels of 2,048, that scores SOFT_BELOW
_BLOCKS = (32, 16, 8)  # in each band, so that they cover the same ground
_VARIANCES = (0.7, 3.0, 12.3)  # of each band's own filter, in pixels of the finest
_EXPONENT = 2.4  # of the ratio of those variances: 1.5 for an edge, and 2.5 for a line
_COARSE_WEIGHT = 0.62  # the coarser pair overrates the blur of plain edges, as in a silhouette
_BEST_TILES = 8
_WIDEST_BLUR = 12  # beyond this, there is no telling blur from a smooth subject, such as clouds
_LEAST_ENERGY = 1.0  # in grey levels squared
_OVER_NOISE = 8


@dataclass(frozen=True)
class Sharpness(Metric):
    about = Info(
        "sharpness",
        "Sharpness of the sharpest part, at about 2,048 pixels",
        "",
        range=(0, 100),
        cost=3,
        smallest=SMALLEST,
        needs_reference=False,
        view=VIEW,  # as `photo` does, so that one decoding serves both
    )

    def halo(self, shape: Shape) -> int:
        return detail_factor(shape)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        return detail_parts(distorted)

    def pool(self, *parts: Any) -> Score:
        return Score(sharpness_of(*parts))


def detail_parts(picture: Picture) -> Parts:
    """The detail, in the form in which tiles are joined."""
    return picture.detail.grey, np.array([picture.detail.longer_side])


def sharpness_of(grey: Picture, longer_sides: Array) -> float:
    """The score of joined `detail_parts`."""
    blur = grey.derive(_blur_variance) * Detail(grey, int(longer_sides[0])).pixel_size ** 2
    if np.isnan(blur):
        raise UndefinedError("sharpness has nothing to judge, since the image is flat, or only noise or haze.")
    # With the filter's own variance, so that sharpened pictures still differ from each other.
    spread = max(blur + _VARIANCES[0], 0) / (_SOFT_BLUR**2 + _VARIANCES[0])
    return float(100 / (1 + spread * (100 / SOFT_BELOW - 1)))


def bands_of(grey: Picture) -> tuple[Array, Array]:
    """The energies by band, direction, row and column of blocks, and each block's brightness."""
    planes = [grey.plane, halved(grey.plane)]
    planes.append(halved(planes[1]))
    energies = [band_energies(plane, side) for plane, side in zip(planes, _BLOCKS, strict=True)]
    rows, columns = energies[-1].shape[1:]
    brightness = planes[-1][_BLOCKS[-1] // 2 + 2 :: _BLOCKS[-1], _BLOCKS[-1] // 2 + 2 :: _BLOCKS[-1]]
    return np.array([band[:, :rows, :columns] for band in energies]), brightness[:rows, :columns]


def noise_energies(energies: Array, brightness: Array) -> Array:
    """What white noise adds to each band, from the flattest blocks that are not clipped."""
    is_lit = (brightness > 12) & (brightness < 243)
    is_lit |= is_lit.mean() < 0.1
    return np.asarray(np.quantile(energies[0].mean(axis=0)[is_lit], 0.2) / np.array([1, 4, 16]))


def _blur_variance(grey: Picture) -> float:
    """In the picture's own pixels, or NaN if nothing in it stands out from the noise."""
    if min(grey.shape) < SMALLEST:
        return np.nan
    energies, brightness = grey.derive(bands_of)
    noise = noise_energies(energies, brightness)
    # Tiles of 2 x 2 blocks overlap, so that no edge is cut in two.
    rows = energies[:, :, 1:] + energies[:, :, :-1]
    fine, middle, coarse = ((rows[..., 1:] + rows[..., :-1]) / 4).reshape(*energies.shape[:2], -1)
    by_coarse = _variance_of(_best_ratio(middle - 2 * noise[1], coarse, noise[2]), *_VARIANCES[1:])
    if not by_coarse < _WIDEST_BLUR**2:
        return np.nan
    by_fine = _variance_of(_best_ratio(fine - noise[0], middle, noise[0] / 2), *_VARIANCES[:2])
    return float(np.fmax(by_fine, _COARSE_WEIGHT * by_coarse))


def _best_ratio(finer: Array, coarser: Array, noise: float) -> float:
    """The ratio in the best few tiles that have contrast, in the direction where that is lowest."""
    strongest = np.quantile(coarser, 0.99, axis=1)
    # A direction in which there is next to nothing, as along a horizon, has no say.
    least = max(_LEAST_ENERGY, _OVER_NOISE * noise, 0.03 * strongest.max())
    ratios = []
    for fine, coarse, strong in zip(finer, coarser, strongest, strict=True):
        has_contrast = coarse > max(least, 0.1 * strong)
        if has_contrast.any():
            # Fewer where few have contrast, as with a bird in the sky.
            count = int(np.clip(has_contrast.sum() // _BEST_TILES, 1, _BEST_TILES))
            ratios.append(np.partition(fine[has_contrast] / coarse[has_contrast], -count)[-count])
    return float(min(ratios, default=np.nan))


def _variance_of(ratio: float, finer: float, coarser: float) -> float:
    """Solve 16 ratio = ((variance + coarser) / (variance + finer)) ** _EXPONENT."""
    quotient = np.maximum(16 * ratio, 1.05) ** (1 / _EXPONENT)
    return float((coarser - quotient * finer) / (quotient - 1))
