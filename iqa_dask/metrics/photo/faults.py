"""Faults, by hand-made rules. A severity is 0 where one is absent, 1 where it is plain, and 2 at worst."""

from functools import cache
from itertools import product

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.metrics.photo.scene import Scene, quantiles
from iqa_dask.metrics.picture import Picture

FAULTS = ("blank", "low resolution", "blurred", "noisy", "too dark", "blown out", "heavily compressed")
_WORTH_NAMING = 0.25  # in a photograph that is poor anyway
_STEPS = np.arange(24, 256) / 8  # of a JPEG block's mean, in grey levels


def severities(scene: Scene, decoded: Picture) -> Array:
    return np.array(
        [
            2.0 * _is_blank(scene),
            _between(np.sqrt(np.prod(decoded.shape)), 480, 240, 64),
            _between(_edge_sharpness(scene), 0.36, 0.18, 0.09),
            noise(scene),
            _between(quantiles(scene.luma[1], 0.995), 120, 56, 15),
            _between(_washed_out_share(scene), 0.2, 0.55, 1),
            compression(decoded),
        ]
    )


def noise(scene: Scene) -> float:
    return _between(_noise_deviation(scene), 2.5, 6, 14)


def compression(decoded: Picture) -> float:
    return _between(_quantisation(decoded), 3, 6.3, 20)


def ceiling(severity: Array) -> float:
    """Few of the rated photographs have some of these faults, so the regressor alone would miss them."""
    return 0.0 if severity[0] else float(np.interp(severity.max(), (0.5, 1, 2), (100, 30, 10)))


def causes(severity: Array) -> list[str]:
    """Gravest first. A blank frame has no other fault, and a small image is bound to look blurred."""
    if severity[0]:
        return [FAULTS[0]]
    named = [FAULTS[index] for index in np.argsort(-severity, kind="stable") if severity[index] >= _WORTH_NAMING]
    return [name for name in named if name != "blurred" or severity[1] < 0.5]


def _between(value: float | Array, absent: float, plain: float, worst: float) -> float:
    sign = np.sign(worst - absent)
    return float(np.interp(sign * np.log(max(float(value), 1e-6)), sign * np.log([absent, plain, worst]), (0, 1, 2)))


def _is_blank(scene: Scene) -> bool:
    """Judged coarsely, so that a lens cap's noise does not count as content."""
    return all(np.ptp(pyramid[3]) < 8 for pyramid in (scene.luma, scene.i, scene.q))


def _edge_sharpness(scene: Scene) -> float:
    """Fine against coarse detail in the busiest hundredth of the blocks. Fog and shallow focus leave it high."""
    fine, coarse = (quantiles(scene.energies[level][0], 0.99) for level in (0, 2))
    return float(np.sqrt(fine / (coarse + 0.01)))


def _noise_deviation(scene: Scene) -> float:
    """The deviation in the flattest blocks, as far as halving removes it. Texture survives halving."""
    fine, middle = (scene.energies[level][0][scene.grid] for level in (0, 1))
    lit = (scene.brightness > 16) & (scene.brightness < 232)
    lit |= lit.mean() < 0.1
    flat = lit & (fine <= quantiles(fine[lit], 0.25))
    whiteness = fine[flat].mean() / (middle[flat].mean() + 0.05)
    return float(np.sqrt(fine[flat].mean() / 1.25) * np.interp(whiteness, (0.7, 1.3), (0, 1)))


def _washed_out_share(scene: Scene) -> float:
    """The clipped share, as far as the rest runs up to white too, which it does not on a backdrop or a page."""
    darkest, brightest = scene.extremes
    clipped = (brightest > 250) & (scene.luma[0][::4, ::4] > 160)
    rest = brightest[darkest < 248]
    return float(clipped.mean() * np.interp((rest > 235).mean() if len(rest) else 1, (0.03, 0.2), (0.3, 1)))


def _quantisation(decoded: Picture) -> float:
    """The step between the means of JPEG's blocks, where they all lie on one coarse ladder.

    A large JPEG is decoded with blocks of 4 pixels or fewer, and is judged more mildly, as it looks.
    """
    top, left = (max(side // 2 - 384, 0) for side in decoded.shape)
    grey = Picture(decoded.pixels[top : top + 768, left : left + 768]).grey.plane
    sums = np.pad(grey.astype(np.int32).cumsum(axis=1, dtype=np.int32).cumsum(axis=0, dtype=np.int32), (1, 0))
    found = 0.0
    for side in (8, 4, 3, 2, 1):
        # A rotated file has its blocks aligned with the far edge.
        starts = [
            {-start % side, (size - start) % side} for start, size in zip((top, left), decoded.shape, strict=True)
        ]
        for y, x in product(*starts):
            corners, skip = sums[y::side, x::side], 8 // side
            means = np.diff(corners[1::skip] - corners[:-1:skip], axis=1) / side**2
            unclipped = (means > 24) & (means < 232)
            gaps = np.abs(np.diff(means, axis=1))[unclipped[:, 1:] & unclipped[:, :-1]]
            found = max(found, _ladder_step(gaps) * np.sqrt(side / 8))
    return found


def _ladder_step(gaps: Array) -> float:
    counts = np.bincount(np.rint(gaps * 4).astype(int), minlength=512)[8:512]
    if counts.sum() < 50:
        return 0.0
    on_rung, on_first_rung = (weights @ counts for weights in _ladders())
    fitting = (on_rung > 0.7 * counts.sum()) & (on_first_rung > 0.2 * counts.sum())
    return float(_STEPS[fitting][on_rung[fitting].argmax()]) if fitting.any() else 0.0


@cache
def _ladders() -> tuple[Array, Array]:
    """For each step and each gap: how near the gap is to any multiple of the step, and whether it is the first."""
    rungs = (np.arange(8, 512) / 4) / _STEPS[:, None]
    return np.where(rungs > 0.5, np.cos(2 * np.pi * rungs), -1), (np.abs(rungs - 1) < 0.2).astype(float)
