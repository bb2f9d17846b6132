"""One large image as a Dask graph: decode, cut into strips with halos, measure each, and pool exactly."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Future

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import File, file_of
from iqa_dask.corpus.sources.pixel_store import PixelReader
from iqa_dask.engine import tile_tasks as tasks
from iqa_dask.engine.assignment import Assignment, RecordDraft, Row, undefined_score
from iqa_dask.engine.cluster import Cluster
from iqa_dask.engine.flow import Flow
from iqa_dask.engine.tile_tasks import ImageFacts, Tile
from iqa_dask.errors import RowError
from iqa_dask.images.shrinking import box_factor
from iqa_dask.images.sizes import fitting
from iqa_dask.metrics.base import Metric, UndefinedError
from iqa_dask.metrics.picture import ALIGNMENT, with_halo
from iqa_dask.results.columns import Computed

Pixels = Future[Any] | File
"""The decoded image on a worker, or a zarr array that tiles read by region."""

_TILES_AT_THRESHOLD = 10  # for an image of --tile-above pixels


def score_tiled(cluster: Cluster, assignment: Assignment, row: Row) -> Flow[RecordDraft]:
    record = RecordDraft(assignment, row)
    metrics = assignment.metrics_in(row["needs"])
    computed = assignment.computed_in(row["needs"])
    try:
        # Both are submitted before either is awaited, so that they decode side by side.
        image = _start_decoding(cluster, assignment, file_of(row, "image"))
        is_paired = any(metric.info.needs_reference for metric in metrics)
        reference = _start_decoding(cluster, assignment, file_of(row, "reference")) if is_paired else None
        facts = yield from _facts_of(cluster, assignment, image)
        record.fields["sha256"] = facts.sha256
        record.set_decoded(facts.shape, facts.notes, facts.depends)
        if reference is not None:
            reference = yield from _fit_reference(cluster, assignment, reference, facts.shape, record)

        metrics = [metric for metric in metrics if reference is not None or not metric.info.needs_reference]
        metrics = [metric for metric in metrics if _is_large_enough(metric, facts.shape, record)]
        if metrics or computed:
            pooled = _submit_graph(cluster, assignment, metrics, computed, facts.shape, image, reference)
            del image, reference  # so that Dask frees the whole images with their last strips
            scores, values = yield pooled
            for metric, score in zip(metrics, scores, strict=True):
                record.set_score(metric, score)
            for column, value in zip(computed, values, strict=True):
                record.set_computed(column, value)
    except RowError as error:
        record.set_failure(error)
    return record


def plan_tiles(shape: Shape, halo: int, tile_above: int) -> list[Tile]:
    """Cut an image into full-width strips of about equal height, none lower than the halo."""
    height, width = shape
    tile_height = max(tile_above / _TILES_AT_THRESHOLD / width, halo, 4 * ALIGNMENT)
    count = max(round(height / tile_height), 1)
    edges = [*(np.arange(count) * height // count // ALIGNMENT * ALIGNMENT).tolist(), height]
    own_rows = [range(start, stop) for start, stop in pairwise(edges)]
    return [Tile(rows, with_halo(rows, halo, height), height) for rows in own_rows]


def _submit_graph(
    cluster: Cluster,
    assignment: Assignment,
    metrics: Sequence[Metric],
    computed: Sequence[Computed],
    shape: Shape,
    image: Pixels,
    reference: Pixels | None,
) -> Future[Any]:
    halos = [metric.halo(shape) for metric in metrics] + ([box_factor(shape)] if computed else [])
    tiles = plan_tiles(shape, max(halos), assignment.tile_above)

    def strips_of(pixels: Pixels | None) -> list[Pixels | None]:
        if isinstance(pixels, Future):
            holders = cluster.workers_holding(pixels)
            return [cluster.submit(tasks.cut, pixels, tile, on=holders, priority=1) for tile in tiles]
        return [pixels] * len(tiles)

    def learn_context(metric: Metric) -> Future[Any]:
        pairs = zip(tiles, reference_strips, strict=True)
        surveys = [cluster.submit(tasks.survey, assignment, metric, tile, strip) for tile, strip in pairs]
        return cluster.submit(tasks.learn, metric, *surveys)

    image_strips = strips_of(image)
    reference_strips = strips_of(reference)
    needs = assignment.needs_of([*metrics, *computed])
    contexts = [learn_context(metric) if metric.learns else None for metric in metrics]
    measured = [
        cluster.submit(tasks.measure_tile, assignment, needs, *tile, *contexts, on=cluster.next_worker())
        for tile in zip(tiles, image_strips, reference_strips, strict=True)
    ]
    return cluster.submit(tasks.pool, assignment, needs, *measured)


def _start_decoding(cluster: Cluster, assignment: Assignment, file: File) -> Pixels:
    if isinstance(assignment.reader, PixelReader):
        return file
    return cluster.submit(tasks.decode, assignment, file, on=cluster.next_worker())


def _facts_of(cluster: Cluster, assignment: Assignment, pixels: Pixels) -> Flow[ImageFacts]:
    if isinstance(pixels, Future):
        facts: ImageFacts = yield cluster.submit(tasks.facts, pixels, priority=1)
        return facts
    assert isinstance(assignment.reader, PixelReader)
    shape = assignment.reader.shape(pixels.side)
    assignment.rules.check_pixels(shape)
    return ImageFacts(shape, None, [], [assignment.rules.condition("data_range")])


def _fit_reference(
    cluster: Cluster, assignment: Assignment, reference: Pixels, shape: Shape, record: RecordDraft
) -> Flow[Pixels | None]:
    """Return the reference at the copy's shape, or record why it cannot be used and return None."""
    try:
        facts = yield from _facts_of(cluster, assignment, reference)
        record.fields["reference_sha256"] = facts.sha256
        fit = fitting(facts.shape, shape, assignment.rules)
    except RowError as error:
        record.set_failure(error, of_pair=True)
        return None
    record.set_paired([*facts.notes, *fit.notes], [*facts.depends, *fit.depends])
    if fit.shape is None:
        return reference
    whole = reference if isinstance(reference, Future) else cluster.submit(tasks.decode, assignment, reference)
    return cluster.submit(tasks.resize, whole, fit)


def _is_large_enough(metric: Metric, shape: Shape, record: RecordDraft) -> bool:
    """Check the image's size for a metric, and record the score as undefined if it is too small."""
    try:
        metric.check(shape)
    except UndefinedError as error:
        record.set_score(metric, undefined_score(error))
        return False
    return True
