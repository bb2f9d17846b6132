"""Whether two pictures with near hashes are one picture. A hash alone is never believed, since people delete copies."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from iqa_dask.arrays import Array, Shape
from iqa_dask.images.perceptual_hash import MAX_DISTANCE, TURNS, bits_of, coefficients, turned_bits, turned_pixels
from iqa_dask.kernels.pixels import block_means
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.ssim import local_ssim

_OVERVIEW, _OF_A_PAGE, _STRUCTURE = 768, 2048, 256  # longer sides
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_LEFT_TO_THE_FILTER = 1.25
_LEAST_SSIM = 0.85
_TONE, _SPOT = 3.0, 14.0  # grey levels: over the whole picture, and in one place


class Likeness(Enum):
    SAME = "the same picture"
    TONE = "its tone or colour differs"
    SPOT = "a part of it differs"
    SHAPE = "it is stretched"
    NONE = "another picture"


@dataclass(frozen=True)
class Overview:
    """Enough of a picture to tell it from another. A page is kept larger, where one word can be all that differs."""

    pixels: Array
    shape: Shape  # of the original
    is_page: bool

    @classmethod
    def of(cls, picture: Picture) -> "Overview":
        pixels = picture.eight_bit.rgb
        step = max(min(picture.shape) // 200, 1)
        sample = pixels[::step, ::step, 1].astype(int)
        is_page = bool((np.abs(sample - np.median(sample)) < 12).mean() > 0.6)
        overview = _fitted(pixels, picture.shape, _OF_A_PAGE) if is_page else _shrunk(pixels, _OVERVIEW)
        return cls(overview, picture.shape, is_page)

    @cached_property
    def bits(self) -> Array:
        return bits_of(coefficients(Image.fromarray(self.pixels)))

    @cached_property
    def colourfulness(self) -> float:
        return float(np.ptp(self.pixels[::8, ::8], axis=2).mean())

    @cached_property
    def clipped(self) -> float:
        """Measure the share of its samples that are white."""
        return float((self.pixels[::3, ::3] > 252).mean())

    def nearest_turn(self, other: "Overview") -> tuple[int, int]:
        """Return the distance between the hashes, and the turn of `other` that gives it."""
        return min((int((turned_bits(other.bits, turn) != self.bits).sum()), turn) for turn in TURNS)


def likeness(one: Overview, other: Overview) -> Likeness:
    """Compare two pictures, in whichever turn brings them closest."""
    distance, turn = one.nearest_turn(other)
    if distance > MAX_DISTANCE:
        return Likeness.NONE
    turned = turned_pixels(other.pixels, turn)
    shape = min(one.pixels.shape[0], turned.shape[0]), min(one.pixels.shape[1], turned.shape[1])
    if not _has_same_structure(_fitted(one.pixels, shape, _STRUCTURE), _fitted(turned, shape, _STRUCTURE)):
        return Likeness.NONE
    first, second = (_fitted(pixels, shape, _OF_A_PAGE).astype(np.float32) for pixels in (one.pixels, turned))
    has_other_tone = _tone_difference(first, second) > _TONE
    if has_other_tone:
        first, second = _as_matched_greys(first, second)
    has_spot = _has_spot(first, second)
    if has_spot and (one.is_page or other.is_page):  # two letters on one template, or two slides of a talk
        return Likeness.NONE
    if has_other_tone or has_spot:
        return Likeness.TONE if has_other_tone else Likeness.SPOT
    (height, width), (other_height, other_width) = one.shape, other.shape[:: -1 if turn & 4 else 1]
    is_stretched = abs(height * other_width - width * other_height) > 1.5 * max(*one.shape, *other.shape)
    return Likeness.SHAPE if is_stretched else Likeness.SAME


def _has_same_structure(one: Array, other: Array) -> bool:
    """Compare by SSIM where the picture has detail, whatever its tone.

    Another shot of the scene is at least a little moved.
    """
    if min(one.shape[:2]) < 11:
        return False
    first, second = (gaussian_filter(grey[..., 0], 0.7) for grey in _as_matched_greys(one, other))
    detail = gaussian_filter(np.abs(first - gaussian_filter(first, 1.5)), 1.5)
    return bool(
        np.median(local_ssim(Picture(first), Picture(second))[detail >= np.quantile(detail, 0.7)]) > _LEAST_SSIM
    )


def _tone_difference(one: Array, other: Array) -> float:
    """Measure the most that a channel is off, on average, in the shadows, the middle tones or the lights."""
    first, second = (_block_means(pixels).reshape(-1, 3) for pixels in (one, other))
    orders = [
        np.argsort(values) for values in (first.sum(axis=1), first[:, 0] - first[:, 1], first[:, 2] - first[:, 1])
    ]
    return float(
        max(np.abs((second - first)[part].mean(axis=0)).max() for order in orders for part in np.array_split(order, 3))
    )


def _as_matched_greys(one: Array, other: Array) -> tuple[Array, Array]:
    """Convert both to greys of the same tones, in three equal channels.

    The less clipped one is taken to the other's tones, since clipping cannot be undone.
    """
    wider, narrower = sorted((pixels @ _LUMA for pixels in (one, other)), key=lambda grey: (grey > 250).sum())
    sources, targets = (np.sort(grey[::2, ::2], axis=None)[::4] for grey in (wider, narrower))
    levels, places = np.unique(np.rint(sources), return_inverse=True)
    matched = np.interp(wider, levels, np.bincount(places, targets) / np.bincount(places)).astype(np.float32)
    return np.dstack([narrower] * 3), np.dstack([matched] * 3)


def _has_spot(one: Array, other: Array) -> bool:
    """Tell whether they differ in one place. Compression errs a little in many places, and an edit a lot in a few."""
    difference = other - one
    luma = difference @ _LUMA
    chroma = _block_means(difference - luma[..., None])
    spread = np.abs(gaussian_filter(luma, 1.5))
    is_in_luma = spread.max() > _SPOT + 4 * np.quantile(spread[::3, ::3], 0.8)
    return bool(is_in_luma or np.abs(chroma).max() > 2 * _SPOT + 4 * np.quantile(np.abs(chroma), 0.8))


def _block_means(pixels: Array) -> Array:
    side = min(8, *pixels.shape[:2])
    rows, columns = len(pixels) // side, pixels.shape[1] // side
    by_rows = pixels[: rows * side, : columns * side].reshape(rows, side, -1).mean(axis=1)
    return np.asarray(by_rows.reshape(rows, columns, side, 3).mean(axis=2))


def _shrunk(pixels: Array, side: int) -> Array:
    """Shrink by the means of blocks first, which takes a fifth of the time of filtering every pixel."""
    height, width = pixels.shape[:2]
    factor = int(max(height, width) / side / _LEFT_TO_THE_FILTER)
    if factor < 2:
        return _fitted(pixels, (height, width), side)
    box = 0, 0, width / factor, height / factor
    return _fitted(block_means(pixels, factor), (height, width), side, box)


def _fitted(pixels: Array, shape: Shape, side: int, box: tuple[float, float, float, float] | None = None) -> Array:
    scale = min(side / max(shape), 1)
    size = max(round(shape[1] * scale), 1), max(round(shape[0] * scale), 1)
    if size == pixels.shape[1::-1]:
        return pixels
    return np.asarray(Image.fromarray(pixels).resize(size, Image.Resampling.BICUBIC, box))
