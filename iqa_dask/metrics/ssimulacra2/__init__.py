"""SSIMULACRA 2.1: J. Sneyers, Cloudinary, 2023. It has no paper.

At six scales and in three channels, it pools three maps: of lost structure, of added artefacts, and of lost detail.
Tiles measure the first four scales, and hand on the image at a sixteenth, from which pooling makes the last two.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.error_maps import RADIUS, error_sums
from iqa_dask.kernels.xyb import halve, inside, linear_light, to_xyb
from iqa_dask.metrics.base import Info, Metric, Parts, Score
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.ssimulacra2 import causes
from iqa_dask.metrics.ssimulacra2.weights import WEIGHTS

GRADES = {"visually lossless": 90, "high quality": 70, "medium quality": 50, "low quality": 30}
"""The authors' words for these scores."""
_SCALES, _IN_TILES, _SMALLEST = 6, 4, 8
_PARTS_PER_BACKGROUND = 5 + _IN_TILES
_BAND = 64  # rows, which stay in the cache from their conversion to their sums
_MOST_PIXELS_PREPARED = 4_000_000  # a prepared reference takes 18 bytes a pixel
_NO_MAP = np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class Ssimulacra2(Metric):
    about = Info(
        "ssimulacra2",
        "Visibility of compression's artefacts, in colour and at full resolution",
        "Sneyers (2023)",
        range=(None, 100),
        cost=15,
        version=2,
        smallest=_SMALLEST,
        note_column="ssimulacra2_causes",
        note_is_cause=True,
        decides_alone=True,
    )

    @property
    def poor_below(self) -> float:
        return float(GRADES["medium quality"])

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {"grades": GRADES}

    def halo(self, shape: Shape) -> int:
        return RADIUS << (_IN_TILES - 1)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        """Measure the pair on each background, and give their parts one after the other."""
        views = _on_backgrounds(reference, distorted)
        measured = {view: self._measure_opaque(*view) for view in dict.fromkeys(views)}
        return tuple(part for view in views for part in measured[view])

    def pool(self, *parts: Any) -> Score:
        starts = range(0, len(parts), _PARTS_PER_BACKGROUND)
        scores = (self._pool_opaque(*parts[start : start + _PARTS_PER_BACKGROUND]) for start in starts)
        return min(scores, key=lambda score: score.value)

    def _measure_opaque(self, reference: Picture, distorted: Picture) -> Parts:
        is_small = reference.plane.size <= _MOST_PIXELS_PREPARED
        originals = reference.derive(_prepared) if is_small else _first_scales(reference)
        copies = _first_scales(distorted)
        sums = _compared(originals, copies, _weights(distorted.shape)[:_IN_TILES])
        return (
            np.array([distorted.shape]),
            *(distorted.own(rows, 2**scale) for scale, rows in enumerate(sums)),
            *(distorted.own(pyramid.rest, 2**_IN_TILES) for pyramid in (originals, copies)),
            *map(causes.middle_rows, (reference, distorted)),
        )

    def _pool_opaque(self, *parts: Any) -> Score:
        shapes, *sums, small_reference, small_copy, reference_rows, copy_rows = parts
        shape = tuple(shapes[0].tolist())
        weights, width = _weights(shape), _halved(shape[1], _IN_TILES)
        last_scales = [_Pyramid(planes, width, _SCALES - _IN_TILES) for planes in (small_reference, small_copy)]
        sums += _compared(last_scales[0], last_scales[1], weights[_IN_TILES:])
        error = sum(_error(rows, _halved(shape[1], scale), weights[scale]) for scale, rows in enumerate(sums))
        value = float(_quality(error))
        overviews = small_reference[..., :width], small_copy[..., :width]
        is_visible = value < GRADES["high quality"]
        return Score(value, causes.cause(*overviews, reference_rows, copy_rows, is_visible))

    def with_lost_profile(self, score: Score) -> Score:
        return score._replace(note=causes.LOST_PROFILE) if score.note in causes.OF_TONE else score

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        return np.asarray(np.max([self._map_opaque(*view) for view in set(_on_backgrounds(reference, distorted))], 0))

    def _map_opaque(self, reference: Picture, distorted: Picture) -> Array:
        (height, width), weights = distorted.shape, _weights(distorted.shape)
        errors = [_blank(_halved(height, scale), _halved(width, scale))[:, 0].copy() for scale in range(_SCALES)]
        _compared(_Pyramid(reference.rgb, width, _SCALES), _Pyramid(distorted.rgb, width, _SCALES), weights, errors)
        summed = errors.pop()
        for finer in reversed(errors):
            summed = finer + summed.repeat(2, axis=0).repeat(2, axis=1)[: len(finer), : finer.shape[1]]
        return np.asarray(((100 - _quality(summed[:, :width])) / 100).clip(0, 1) ** 2)


class _Band(NamedTuple):
    scale: int
    top: int
    is_inside: Array
    xyb: Array  # with `RADIUS` more rows at each end, which are zeros beyond the image


class _Pyramid:
    """An image's scales as bands, made as they are asked for. After them, `rest` is the next scale, in linear light.

    `image` is pixels, or else planes of linear light.
    """

    def __init__(self, image: Array, width: int, scales: int) -> None:
        self.rest = image
        self.bands: Iterable[_Band] = self._bands(width, scales)

    def _bands(self, width: int, scales: int) -> Iterator[_Band]:
        for scale in range(scales):
            image, is_inside = self.rest, inside(width)
            self.rest = _blank(_halved(len(image)), _halved(width))
            for top in range(0, len(image), _BAND):
                first, stop = max(top - RADIUS, 0), min(top + _BAND, len(image))
                rows = image[first : stop + RADIUS]
                planes = linear_light(rows) if image.shape[2] == 3 else rows
                xyb = np.empty((stop - top + 2 * RADIUS, *planes.shape[1:]), np.float32)
                above = RADIUS - (top - first)
                xyb[:above] = xyb[above + len(planes) :] = 0
                to_xyb(planes, is_inside, xyb[above:])
                halve(planes[top - first : stop - first], width, self.rest[top // 2 : _halved(stop)])
                yield _Band(scale, top, is_inside, xyb)
            width = _halved(width)


def _on_backgrounds(reference: Picture, distorted: Picture) -> list[tuple[Picture, Picture]]:
    """As the authors do: on a dark and a light grey where the reference has alpha, and otherwise on a middle one."""
    levels = (0.5,) if reference.alpha is None else (0.1, 0.9)
    return [(reference.on_grey(level), distorted.on_grey(level)) for level in levels]


def _first_scales(picture: Picture) -> _Pyramid:
    return _Pyramid(picture.rgb, picture.shape[1], _IN_TILES)


def _prepared(reference: Picture) -> _Pyramid:
    pyramid = _first_scales(reference)
    pyramid.bands = list(pyramid.bands)
    return pyramid


def _compared(reference: _Pyramid, copy: _Pyramid, weights: Array, errors: list[Array] | None = None) -> list[Array]:
    """For each scale, each row's sums. Any `errors` gain that scale's weighted maps."""
    sums: list[list[Array]] = [[] for _ in weights]
    for original, (scale, top, is_inside, xyb) in zip(reference.bands, copy.bands, strict=True):
        loss = errors[scale][top:] if errors else _NO_MAP
        sums[scale].append(error_sums(original.xyb, xyb, is_inside, weights[scale], loss))
    return [np.concatenate(bands) for bands in sums]


def _weights(shape: Shape) -> Array:
    """As (scale, channel, norm, map), with zeros for the scales that a small image lacks.

    The authors then use their list from its start without gaps, and users compare our number with theirs.
    """
    count = 1 + sum(_halved(min(shape), scale) >= _SMALLEST for scale in range(_SCALES - 1))
    weights = np.zeros((_SCALES, 3, 2, 3))
    weights[:count] = WEIGHTS[: weights[:count].size].reshape(3, count, 2, 3).swapaxes(0, 1)
    return weights


def _error(row_sums: Array, width: int, weights: Array) -> float:
    means = row_sums.sum(axis=0) / (len(row_sums) * width)
    return float((weights[:, 0] * means[:, 0]).sum() + (weights[:, 1] * means[:, 1] ** 0.25).sum())


def _quality(error: Any) -> Any:
    t = 0.9562382616834844 * error
    bent = t * (2.326765642916932 + t * (-0.020884521182843837 + t * 0.00006248496625763138))
    return 100 - 10 * np.maximum(bent, 0) ** 0.6276336467831387


def _halved(side: int, times: int = 1) -> int:
    return -(-side // (1 << times))


def _blank(height: int, width: int) -> Array:
    return np.zeros((height, 3, len(inside(width))), np.float32)
