"""Pixels, and the work on them that metrics share."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from iqa_dask.arrays import Array, Shape
from iqa_dask.errors import UsageError
from iqa_dask.kernels.pixels import box_downscale, rounded_grey

T = TypeVar("T")
ALIGNMENT = 16  # tiles and their halos start on multiples of this, so blocks and pyramids line up
DETAIL_SIDE = 2048
_SHORTEST_DETAIL_SIDE = 1600


class Detail(NamedTuple):
    """An image in grey, shrunk by `detail_factor`, and the longer side that it has at full size."""

    grey: "Picture"
    longer_side: int

    @property
    def pixel_size(self) -> float:
        """Return the size of its pixels in those of the image at `DETAIL_SIDE`, or at full size if that is less."""
        return min(self.longer_side, DETAIL_SIDE) / max(self.grey.shape)


class Picture:
    """A whole image, or a tile: a full-width strip of it with a halo above and below.

    `pixels` is read-only (rows, width, 1 or 3), uint8 or float32, on the scale 0 to 255. It starts at row
    `top` of an image of `shape`, and answers for `rows` of that image.

    They show a transparent image on white. Its `alpha` is given as one more channel, and is kept apart on that scale.
    """

    def __init__(self, pixels: Array, top: int = 0, rows: range | None = None, height: int = 0) -> None:
        if pixels.dtype == np.uint16:
            pixels = pixels / np.float32(257)
        self.alpha: Array | None = None
        if pixels.shape[2:] in ((2,), (4,)):
            pixels, self.alpha = pixels[..., :-1], pixels[..., -1:].copy()
        self.pixels = np.ascontiguousarray(pixels if pixels.ndim == 3 else pixels[..., None]).view()
        self.pixels.flags.writeable = False
        self.top, self.rows = top, range(len(pixels)) if rows is None else rows
        self.shape: Shape = (height or len(pixels), pixels.shape[1])
        self.kept_detail: Detail | None = None  # from a decoder that has shrunk the pixels further
        self._derived: dict[Hashable, Any] = {}

    def derive(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """Return `function(self, *arguments)`, computed once however many metrics and copies ask."""
        key = (function, *arguments)
        if key not in self._derived:
            self._derived[key] = function(self, *arguments)
        return cast(T, self._derived[key])

    def own(self, values: Array, step: int = 1) -> Array:
        """Select, of values made for every `step`-th row of the pixels, those that are not the halo's."""
        return values[-((self.top - self.rows.start) // step) : -((self.top - self.rows.stop) // step)]

    def within(self, halo: int) -> "Picture":
        """Return this tile with no more halo than is needed."""
        kept = with_halo(self.rows, halo, self.shape[0])
        return self if len(kept) >= len(self.pixels) else self.derive(_cut, kept)

    @property
    def rgb(self) -> Array:
        return self.pixels if self.pixels.shape[2] == 3 else self.derive(_as_colour).pixels

    @property
    def grey(self) -> "Picture":
        return self.derive(_as_grey)

    @property
    def luma(self) -> "Picture":
        """Return Y' of BT.601 at full range, which is JPEG's. Unlike `grey`, it is not rounded."""
        return self.derive(_as_luma)

    @property
    def detail(self) -> Detail:
        """Return the own rows' share of the image at about `DETAIL_SIDE`."""
        return self.kept_detail or self.derive(_detail)

    @property
    def eight_bit(self) -> "Picture":
        return self if self.pixels.dtype == np.uint8 else self.like(np.rint(self.pixels.clip(0, 255)).astype(np.uint8))

    @property
    def plane(self) -> Array:
        """Return the first channel."""
        return self.pixels[..., 0]

    @property
    def layers(self) -> Array:
        """Return the pixels with any alpha, as the constructor takes them."""
        return self.pixels if self.alpha is None else np.concatenate([self.pixels, self.alpha], axis=2)

    def on_grey(self, level: float) -> "Picture":
        """Return the image as it looks on a grey from 0 to 1. One that is opaque is returned itself."""
        return self if self.alpha is None or self.derive(_is_opaque) else self.derive(_on_grey, level)

    def like(self, pixels: Array) -> "Picture":
        return Picture(pixels, self.top, self.rows, self.shape[0])

    def downscaled(self, factor: int, *, mirror: bool) -> "Picture":
        """Compute the own rows' share of D_F: box means with mirror padding, or else zeros, outside the image."""
        return self.derive(_downscale, factor, mirror)

    def halved(self, *, mirror: bool) -> "Picture":
        """Compute D_2 of all the pixels, halo included."""
        return self.derive(_halve, mirror)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.pixels.flags.writeable = False  # writable arrays would compile every kernel a second time


def with_halo(rows: range, halo: int, height: int) -> range:
    halo += -halo % ALIGNMENT
    return range(max(rows.start - halo, 0), min(rows.stop + halo, height))


def viewing_factor(shape: Shape, scale: int | None = None) -> int:
    """Compute F of Wang et al., by which the shorter side comes out near 256."""
    return scale or max(1, int(min(shape) / 256 + 0.5))


def detail_factor(shape: Shape) -> int:
    """Return the whole factor that brings the longer side near `DETAIL_SIDE`."""
    return max(max(shape) // _SHORTEST_DETAIL_SIDE, 1)


def green_of(pixels: Array) -> Picture:
    """Take the channel that has most of a camera's detail, and costs nothing to compute."""
    return Picture(pixels[..., 1 if pixels.shape[2] > 2 else 0])


def _detail(picture: Picture) -> Detail:
    green = picture.like(green_of(picture.pixels).pixels)
    factor = detail_factor(picture.shape)
    grey = green.downscaled(factor, mirror=True) if factor > 1 else Picture(green.own(green.pixels))
    return Detail(grey.eight_bit, max(picture.shape))


def _cut(picture: Picture, kept: range) -> Picture:
    rows = slice(kept.start - picture.top, kept.stop - picture.top)
    cut = Picture(picture.pixels[rows], kept.start, picture.rows, picture.shape[0])
    cut.alpha = None if picture.alpha is None else picture.alpha[rows]
    return cut


def _is_opaque(picture: Picture) -> bool:
    return picture.alpha is None or bool(picture.alpha.min() >= 255)


def _on_grey(picture: Picture, level: float) -> Picture:
    assert picture.alpha is not None
    darkening = (255 - picture.alpha.astype(np.float32)) * np.float32(1 - level)
    return picture.like(np.maximum(picture.pixels - darkening, 0))


def _as_colour(picture: Picture) -> Picture:
    return picture.like(np.repeat(picture.pixels, 3, axis=2))


def _as_grey(picture: Picture) -> Picture:
    return picture.like(rounded_grey(picture.pixels))


def _as_luma(picture: Picture) -> Picture:
    pixels = picture.pixels.astype(np.float32)
    return picture.like(pixels if pixels.shape[2] == 1 else pixels @ np.array([[0.299], [0.587], [0.114]], np.float32))


def _downscale(picture: Picture, factor: int, mirror: bool) -> Picture:
    first, stop = -(-picture.rows.start // factor), -(-picture.rows.stop // factor)
    return Picture(box_downscale(picture.pixels, factor, first * factor - picture.top, stop - first, mirror))


def _halve(picture: Picture, mirror: bool) -> Picture:
    return Picture(box_downscale(picture.pixels, 2, 0, (len(picture.pixels) + 1) // 2, mirror))


def standard_pixels(image: ArrayLike, data_range: float | None = None) -> Array:
    """Return a caller's array as uint8, uint16, or float32 on the scale 0 to 255."""
    pixels = np.asarray(image)
    if pixels.ndim not in (2, 3) or pixels.shape[2:] not in ((), (1,), (3,)) or not pixels.size:
        raise UsageError(
            f"An image must have the shape (height, width) or (height, width, 3 or 4), not {pixels.shape}."
        )
    if pixels.dtype.kind not in "buif":
        raise UsageError(f"An image must be an array of real numbers, not of {pixels.dtype}.")
    if pixels.dtype.kind == "u" and pixels.itemsize <= 2 and data_range in (None, np.iinfo(pixels.dtype).max):
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if data_range is None:
        raise UsageError(f"An image of {pixels.dtype} does not carry its range; pass data_range, such as 1 or 255.")
    if not 0 < data_range < np.inf:
        raise UsageError(f"data_range must be a positive number, not {data_range}.")
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite([low, high]).all():
        raise UsageError("The image holds NaN or infinite values; replace them first.")
    if low < -data_range or high > 2 * data_range:
        raise UsageError(f"The image runs from {low:g} to {high:g}, far outside data_range={data_range:g}.")
    levels = np.multiply(pixels, 255 / data_range, dtype=np.float32)
    whole = np.rint(levels).clip(0, 255)
    # An 8-bit image that was divided by 255 gets its exact values back, so that ties fall the same way.
    return np.asarray(whole.astype(np.uint8) if np.abs(levels - whole).max() < 1e-4 else levels)
