"""On a worker: the steps of one large image's graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.corpus.corpus import File
from iqa_dask.corpus.pixel_store import PixelReader, Stamps
from iqa_dask.engine.assignment import Assignment, undefined
from iqa_dask.engine.fetcher import as_row_error, fetch_one
from iqa_dask.images.decode import Opened
from iqa_dask.images.sizes import Fit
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


def decode(assignment: Assignment, file: File) -> Whole:
    content = fetch_one(assignment.reader, file)
    with assignment.limited():
        opened = Opened(content.data, assignment.rules)
        pixels = opened.pixels()
    return Whole(pixels, Facts(opened.shape, content.sha256, opened.notes, list(opened.depends)))


def facts(whole: Whole) -> Facts:
    return whole.facts


def resize(whole: Whole, fit: Fit) -> Whole:
    return Whole(fit.applied(Picture(whole.pixels)).pixels, whole.facts)


def cut(whole: Whole, place: Place) -> Array:
    """A view, which Dask copies only if another worker is to measure it."""
    return np.ascontiguousarray(whole.pixels[place.held.start : place.held.stop])


def survey(assignment: Assignment, metric: Metric, place: Place, reference: Strip) -> Parts:
    picture = _picture(assignment, reference, place, {})
    return metric.survey(picture.within(metric.halo(picture.shape)))


def learn(metric: Metric, *surveys: Parts) -> Any:
    return metric.learn(*join(surveys))


def measure_tile(
    assignment: Assignment, needs: int, place: Place, image: Strip, reference: Strip | None, *contexts: Any
) -> Measured:
    stamps: dict[File, Stamps] = {}
    distorted = _picture(assignment, image, place, stamps)
    original = distorted if reference is None else _picture(assignment, reference, place, stamps)
    parts = []
    with assignment.limited():
        for metric, context in zip(assignment.chosen(needs), contexts, strict=True):
            halo = metric.halo(distorted.shape)
            against = original if metric.info.needs_reference else distorted
            parts.append(metric.measure(against.within(halo), distorted.within(halo), context))
    return Measured(parts, stamps)


def pool(assignment: Assignment, needs: int, *tiles: Measured) -> list[Score]:
    if isinstance(assignment.reader, PixelReader):
        for file in tiles[0].stamps:
            assignment.reader.check_unchanged(
                file, dict({seen for tile in tiles for seen in tile.stamps[file].items()})
            )
    scores = []
    with assignment.limited():
        for index, metric in enumerate(assignment.chosen(needs)):
            try:
                scores.append(metric.defined(metric.pool(*join([tile.parts[index] for tile in tiles]))))
            except UndefinedError as error:
                scores.append(undefined(error))
    return scores


def _picture(assignment: Assignment, strip: Strip, place: Place, stamps: dict[File, Stamps]) -> Picture:
    if isinstance(strip, File):
        assert isinstance(assignment.reader, PixelReader)
        try:
            region, stamps[strip] = assignment.reader.region(
                strip.side, strip.at, slice(place.held.start, place.held.stop)
            )
        except (DeniedError, OutageError) as error:
            raise as_row_error(error) from None
        strip = Opened(region, assignment.rules).pixels()
    return Picture(strip, place.held.start, place.rows, place.height)
