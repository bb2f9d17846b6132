"""On a worker: the steps of one large image's graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.corpus.corpus import File
from iqa_dask.corpus.pixel_store import PixelReader, Stamps
from iqa_dask.engine.fetcher import as_row_error, fetch_one
from iqa_dask.engine.work import Work, undefined
from iqa_dask.images.decode import Opened
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics.base import Metric, Parts, Score, UndefinedError, join
from iqa_dask.metrics.picture import Picture
from iqa_dask.storage.base import DeniedError, OutageError


class Facts(NamedTuple):
    shape: Shape
    sha256: bytes | None
    notes: Sequence[str]
    depends: Sequence[str]


class Whole(NamedTuple):
    pixels: Array
    facts: Facts


class Place(NamedTuple):
    """The rows that a tile answers for, those it holds, and the image's height."""

    rows: range
    held: range
    height: int


Strip = Array | File
"""Pixels, or the array in a zarr store from which the tile reads them itself."""


class Measured(NamedTuple):
    parts: list[Parts]
    stamps: dict[File, Stamps]


def decode(work: Work, file: File) -> Whole:
    content = fetch_one(work.reader, file)
    with work.limited():
        opened = Opened(content.data, work.rules)
        pixels = opened.pixels()
    return Whole(pixels, Facts(opened.shape, content.sha256, opened.notes, list(opened.depends)))


def facts(whole: Whole) -> Facts:
    return whole.facts


def resize(whole: Whole, shape: Shape) -> Whole:
    return Whole(resized(Picture(whole.pixels).pixels, shape), whole.facts)


def cut(whole: Whole, place: Place) -> Array:
    return np.array(whole.pixels[place.held.start : place.held.stop], order="C")


def survey(work: Work, metric: Metric, place: Place, reference: Strip) -> Parts:
    picture = _picture(work, reference, place, {})
    return metric.survey(picture.within(metric.halo(picture.shape)))


def learn(metric: Metric, *surveys: Parts) -> Any:
    return metric.learn(*join(surveys))


def measure_tile(
    work: Work, needs: int, place: Place, image: Strip, reference: Strip | None, *contexts: Any
) -> Measured:
    stamps: dict[File, Stamps] = {}
    distorted = _picture(work, image, place, stamps)
    original = distorted if reference is None else _picture(work, reference, place, stamps)
    parts = []
    with work.limited():
        for metric, context in zip(work.chosen(needs), contexts, strict=True):
            halo = metric.halo(distorted.shape)
            against = original if metric.info.needs_reference else distorted
            parts.append(metric.measure(against.within(halo), distorted.within(halo), context))
    return Measured(parts, stamps)


def pool(work: Work, needs: int, *tiles: Measured) -> list[Score]:
    if isinstance(work.reader, PixelReader):
        for file in tiles[0].stamps:
            work.reader.check_unchanged(file, dict({seen for tile in tiles for seen in tile.stamps[file].items()}))
    scores = []
    with work.limited():
        for index, metric in enumerate(work.chosen(needs)):
            try:
                scores.append(metric.defined(metric.pool(*join([tile.parts[index] for tile in tiles]))))
            except UndefinedError as error:
                scores.append(undefined(error))
    return scores


def _picture(work: Work, strip: Strip, place: Place, stamps: dict[File, Stamps]) -> Picture:
    if isinstance(strip, File):
        assert isinstance(work.reader, PixelReader)
        try:
            region, stamps[strip] = work.reader.region(strip.side, strip.at, slice(place.held.start, place.held.stop))
        except (DeniedError, OutageError) as error:
            raise as_row_error(error) from None
        strip = Opened(region, work.rules).pixels()
    return Picture(strip, place.held.start, place.rows, place.height)
