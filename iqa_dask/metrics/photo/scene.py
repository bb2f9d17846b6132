"""What NFERM's features miss in real photographs: exposure, colour, noise, and where the sharpness lies."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from iqa_dask.arrays import Array
from iqa_dask.kernels.pixels import gradient_magnitude, yiq
from iqa_dask.kernels.texture import block_energies, pattern_shares
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.scene_statistics import mscn

COUNT = 327
_BLOCKS = (16, 8, 4, 4, 2)  # at each scale; those of the first three cover the same ground


class Scene:
    """A picture at the viewing size, as pyramids of luminance and chroma with the energies of their blocks."""

    def __init__(self, view: Picture) -> None:
        self.rgb = Picture(view.rgb.astype(np.float32)).pixels
        self.luma, self.i, self.q = (_pyramid(plane) for plane in yiq(self.rgb))
        self.energies = [block_energies(*level) for level in zip(self.luma, _BLOCKS, strict=True)]
        self.grid = tuple(slice(side) for side in np.min([energy.shape[1:] for energy in self.energies[:3]], axis=0))

    @cached_property
    def detail(self) -> list[Array]:
        """For three scales, each block's high-pass energy, as a logarithm."""
        return [np.log(energy[0][self.grid] + 0.05) for energy in self.energies[:3]]

    @cached_property
    def extremes(self) -> tuple[Array, Array]:
        """Of every fourth pixel each way, the darkest and the brightest channel."""
        channels = np.ascontiguousarray(np.moveaxis(self.rgb[::4, ::4], 2, 0))
        return channels.min(axis=0), channels.max(axis=0)

    @property
    def brightness(self) -> Array:
        """Of each block."""
        return self.luma[4][self.grid]


def scene_features(scene: Scene) -> Array:
    groups = (_detail, _sharpness, _layout, _scene_statistics, _patterns, _chroma_detail, _tone, _colour)
    return np.array([value for group in groups for value in group(scene)], float)


def quantiles(values: Array, shares: ArrayLike) -> Array:
    ordered = np.sort(values, axis=None)
    return np.asarray(ordered[(np.asarray(shares) * (len(ordered) - 1)).astype(int)])


def _detail(scene: Scene) -> list[float]:
    shares = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1)
    return [value for energy in scene.energies for value in np.log(quantiles(energy[0], shares) + 0.02)]


def _sharpness(scene: Scene) -> list[float]:
    """Fine against coarse detail, from the flattest blocks, where it is noise, to the busiest, where it is focus."""
    fine, middle, coarse = scene.detail
    slopes = [np.log(energy[1][scene.grid] + 0.5) for energy in scene.energies[:2]]
    order = np.argsort(coarse, axis=None, kind="stable")
    bands = np.split(order, (np.array([0.2, 0.5, 0.8, 0.95]) * len(order)).astype(int))
    found = []
    for ratio in map(np.ravel, (fine - middle, middle - coarse, fine - slopes[0], middle - slopes[1])):
        found += [ratio[band].mean() for band in bands]
        found += [*quantiles(ratio[order[len(order) // 2 :]], (0.1, 0.9, 0.98)), ratio.std()]
    return found


def _layout(scene: Scene) -> list[float]:
    """The subject tends to be near the centre, and the sky at the top."""
    fine, _, coarse = scene.detail
    down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in fine.shape), indexing="ij")
    centre = np.exp(-2.5 * (down**2 + across**2))
    found = [_correlation(fine, scene.brightness), _correlation(fine, coarse)]
    for blocks in (*scene.detail, fine - coarse, scene.brightness):
        central = np.average(blocks, weights=centre)
        roughness = sum(np.abs(np.diff(blocks, axis=axis)).mean() for axis in (0, 1))
        found += [central, central - blocks.mean(), blocks.std(), (blocks * down).mean(), roughness]
    return found


def _scene_statistics(scene: Scene) -> list[float]:
    """Moments of MSCN coefficients, and their products with their neighbours."""
    found = []
    for plane in (*scene.luma[:3], scene.i[1], scene.q[1]):
        m = mscn(plane)[3:-3, 3:-3]
        squares = m * m
        variance = float(squares.mean()) + 1e-6
        products = (m[:, 1:] * m[:, :-1], m[1:] * m[:-1], m[1:, 1:] * m[:-1, :-1], m[1:, :-1] * m[:-1, 1:])
        across, down, falling, rising = (product.mean() / variance for product in products)
        found += [variance, np.abs(m).mean() ** 2 / variance]
        found += [(squares * m).mean() / variance**1.5, (squares * squares).mean() / variance**2]
        found += [min(across, down), max(across, down), falling + rising, abs(falling - rising)]
        found += [sum(np.abs(product).mean() for product in pair) / variance for pair in (products[:2], products[2:])]
    return found


def _patterns(scene: Scene) -> list[float]:
    found: list[float] = []
    gradients = [gradient_magnitude(plane, 3 / 16, 10 / 16) for plane in scene.luma[:3]]
    for plane, gradient in zip(scene.luma, gradients, strict=False):
        found += [*pattern_shares(plane, gradient, 0.5).ravel(), *pattern_shares(plane, gradient, 4)[0]]
    return found + [
        share for chroma in (scene.i, scene.q) for share in pattern_shares(chroma[1], gradients[1], 0.25)[0]
    ]


def _chroma_detail(scene: Scene) -> list[float]:
    """From half size down, since the finest chroma tells only how the file was saved."""
    found: list[float] = []
    for level in (1, 2):
        energies = (block_energies(chroma[level], _BLOCKS[level])[0][scene.grid] for chroma in (scene.i, scene.q))
        energy = np.log(sum(energies) + 0.01)
        found += [*quantiles(energy, (0.05, 0.3, 0.6, 0.9, 0.99))]
        found += [*quantiles(energy - scene.detail[level], (0.1, 0.5, 0.9))]
    return found


def _tone(scene: Scene) -> list[float]:
    luma, (darkest, brightest) = scene.luma[0][::4, ::4], scene.extremes
    return [
        *quantiles(luma, (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)),
        *(luma.mean(), luma.std(), ((luma - luma.mean()) ** 3).mean() / (luma.std() + 1) ** 3),
        _entropy(np.bincount((luma.ravel() / 8).astype(int))),
        *(share.mean() for share in (luma < 10, luma < 40, luma > 245, brightest > 252, darkest < 3)),
        *quantiles(darkest, (0.01, 0.1, 0.5)),
        *quantiles(brightest, (0.5, 0.9, 0.99)),
    ]


def _colour(scene: Scene) -> list[float]:
    i, q, (darkest, brightest) = scene.i[2].ravel(), scene.q[2].ravel(), scene.extremes
    saturation, chroma = (brightest - darkest) / (brightest + 8), np.hypot(i, q)
    hues = np.bincount((np.arctan2(q, i) / np.pi * 4 + 4).astype(int) % 8, chroma, 8) / len(chroma)
    palette = np.bincount((scene.rgb[::4, ::4].reshape(-1, 3).astype(int) >> 5) @ (64, 8, 1))
    cast = np.hypot(i.mean(), q.mean()) / (np.hypot(i.std(), q.std()) + 1)
    return [
        *(i.mean(), q.mean(), i.std(), q.std(), saturation.std(), cast, *hues, _entropy(hues), _entropy(palette)),
        *(value for values in (saturation, chroma) for value in quantiles(values, (0.1, 0.5, 0.9, 0.99))),
    ]


def _pyramid(plane: Array) -> list[Array]:
    levels = [Picture(plane).plane]
    for _ in _BLOCKS[1:]:
        height, width = (side // 2 * 2 for side in levels[-1].shape)
        rows = levels[-1][:height:2, :width] + levels[-1][1:height:2, :width]
        levels.append(Picture((rows[:, ::2] + rows[:, 1::2]) / 4).plane)
    return levels


def _correlation(a: Array, b: Array) -> float:
    return float(((a - a.mean()) * (b - b.mean())).mean() / (a.std() * b.std() + 1e-3))


def _entropy(weights: Array) -> float:
    shares = weights[weights > 0] / weights.sum()
    return float(-(shares * np.log(shares)).sum())
