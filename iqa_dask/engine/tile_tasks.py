"""On a worker: the steps of one large image's graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.corpus.corpus import File
from iqa_dask.corpus.sources.pixel_store import PixelReader, Stamps
from iqa_dask.engine.assignment import Assignment, Needs, undefined_score
from iqa_dask.engine.fetcher import fetch_one, storage_row_error
from iqa_dask.images.decode import Opened
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.images.shrinking import box_shrink
from iqa_dask.images.sizes import Fit
from iqa_dask.metrics.base import Metric, Parts, Score, UndefinedError, join
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.columns import FromPicture
from iqa_dask.storage.base import DeniedError, OutageError


class ImageFacts(NamedTuple):
    shape: Shape
    sha256: bytes | None
    notes: Sequence[str]
    depends: Sequence[str]


class Whole(NamedTuple):
    pixels: Array
    facts: ImageFacts


class Tile(NamedTuple):
    """The rows that a tile answers for, those it holds, and the image's height."""

    rows: range
    held: range
    height: int


Strip = Array | File
"""Pixels, or the array in a zarr store from which the tile reads them itself."""


class Measured(NamedTuple):
    parts: list[Parts]
    small: Picture | None  # the tile's share of the picture that computed columns get
    stamps: dict[File, Stamps]


def decode(assignment: Assignment, file: File) -> Whole:
    content = fetch_one(assignment.reader, file)
    with assignment.time_limit():
        opened = Opened(content.data, assignment.rules)
        pixels = opened.layers()
    return Whole(pixels, ImageFacts(opened.shape, content.sha256, opened.notes, list(opened.depends)))


def facts(whole: Whole) -> ImageFacts:
    return whole.facts


def resize(whole: Whole, fit: Fit) -> Whole:
    return Whole(fit.applied(Picture(whole.pixels)).layers, whole.facts)


def cut(whole: Whole, tile: Tile) -> Array:
    """Return a view, which Dask copies only if another worker is to measure it."""
    return np.ascontiguousarray(whole.pixels[tile.held.start : tile.held.stop])


def survey(assignment: Assignment, metric: Metric, tile: Tile, reference: Strip) -> Parts:
    picture = _picture(assignment, reference, tile, {})
    return metric.survey(picture.within(metric.halo(picture.shape)))


def learn(metric: Metric, *surveys: Parts) -> Any:
    return metric.learn(*join(surveys))


def measure_tile(
    assignment: Assignment, needs: Needs, tile: Tile, image: Strip, reference: Strip | None, *contexts: Any
) -> Measured:
    """Measure one tile for each metric, giving each only the halo that it needs."""
    stamps: dict[File, Stamps] = {}
    distorted = _picture(assignment, image, tile, stamps)
    original = distorted if reference is None else _picture(assignment, reference, tile, stamps)
    parts = []
    with assignment.time_limit():
        for metric, context in zip(assignment.metrics_in(needs), contexts, strict=True):
            halo = metric.halo(distorted.shape)
            against = original if metric.info.needs_reference else distorted
            parts.append(metric.measure(against.within(halo), distorted.within(halo), context))
        small = box_shrink(distorted) if assignment.computed_in(needs) else None
    return Measured(parts, small, stamps)


def pool(assignment: Assignment, needs: Needs, *tiles: Measured) -> tuple[list[Score], list[Any]]:
    """Join the tiles' measurements into each metric's score, and each computed column's value."""
    if isinstance(assignment.reader, PixelReader):
        # No tile has seen all of an image's chunks, so only here can we tell whether it changed meanwhile.
        for file in tiles[0].stamps:
            seen = {stamp for tile in tiles for stamp in tile.stamps[file].items()}
            assignment.reader.check_unchanged(file, dict(seen))
    scores = []
    values = []
    with assignment.time_limit():
        for index, metric in enumerate(assignment.metrics_in(needs)):
            try:
                scores.append(metric.defined(metric.pool(*join([tile.parts[index] for tile in tiles]))))
            except UndefinedError as error:
                scores.append(undefined_score(error))
        if computed := assignment.computed_in(needs):
            (small,) = join([(tile.small,) for tile in tiles])
            # A file's columns were computed when it was read, so these rows are arrays, which have no bytes.
            empty = Inventory(b"")
            values = [one.compute(small) if isinstance(one, FromPicture) else one.compute(empty) for one in computed]
    return scores, values


def _picture(assignment: Assignment, strip: Strip, tile: Tile, stamps: dict[File, Stamps]) -> Picture:
    if isinstance(strip, File):
        assert isinstance(assignment.reader, PixelReader)
        try:
            region, stamps[strip] = assignment.reader.region(
                strip.side, strip.at, slice(tile.held.start, tile.held.stop)
            )
        except (DeniedError, OutageError) as error:
            raise storage_row_error(error) from None
        strip = Opened(assignment.reader.decoded(strip.side, region), assignment.rules).layers()
    return Picture(strip, tile.held.start, tile.rows, tile.height)
