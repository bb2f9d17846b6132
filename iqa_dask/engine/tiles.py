"""One large image as a Dask graph: decode, cut into strips with halos, measure each, and pool exactly."""

from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from distributed import Future

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import File, file_of
from iqa_dask.corpus.pixel_store import PixelReader
from iqa_dask.engine import tile_tasks as tasks
from iqa_dask.engine.assignment import Assignment, RecordDraft, Row, undefined
from iqa_dask.engine.cluster import Cluster
from iqa_dask.engine.tile_tasks import Facts, Place
from iqa_dask.images.sizes import fitting
from iqa_dask.metrics.base import Metric, UndefinedError
from iqa_dask.metrics.picture import ALIGNMENT, with_halo

Source = Future[Any] | File
"""The decoded image on a worker, or an array that tiles read by region."""

_TILES_AT_THRESHOLD = 10


def score_tiled(cluster: Cluster, assignment: Assignment, row: Row) -> Generator[Future[Any], Any, RecordDraft]:
    record, metrics = RecordDraft(assignment, row), assignment.chosen(row["needs"])
    with record.catching():
        image = _source(cluster, assignment, file_of(row, "image"))
        paired = any(metric.info.needs_reference for metric in metrics)
        reference = _source(cluster, assignment, file_of(row, "reference")) if paired else None
        facts = yield from _facts(cluster, assignment, image)
        record.fields["sha256"] = facts.sha256
        record.decoded(facts.shape, facts.notes, facts.depends)
        if reference is not None:
            reference = yield from _comparable(cluster, assignment, reference, facts.shape, record)
        metrics = [metric for metric in metrics if reference is not None or not metric.info.needs_reference]
        if metrics := [metric for metric in metrics if _fits(metric, facts.shape, record)]:
            pooled = _graph(cluster, assignment, metrics, facts.shape, image, reference)
            del image, reference  # so that Dask frees the whole images with their last strips
            for metric, score in zip(metrics, (yield pooled), strict=True):
                record.scored(metric, score)
    return record


def places(shape: Shape, halo: int, tile_above: int) -> list[Place]:
    height, width = shape
    count = max(round(height / max(tile_above / _TILES_AT_THRESHOLD / width, halo, 4 * ALIGNMENT)), 1)
    edges = [*(np.arange(count) * height // count // ALIGNMENT * ALIGNMENT).tolist(), height]
    return [Place(rows := range(*ends), with_halo(rows, halo, height), height) for ends in pairwise(edges)]


def _graph(
    cluster: Cluster,
    assignment: Assignment,
    metrics: Sequence[Metric],
    shape: Shape,
    image: Source,
    reference: Source | None,
) -> Future[Any]:
    tiles = places(shape, max(metric.halo(shape) for metric in metrics), assignment.tile_above)

    def strips(source: Source | None) -> list[Source | None]:
        if isinstance(source, Future):
            holders = cluster.holding(source)
            return [cluster.submit(tasks.cut, source, place, on=holders, priority=1) for place in tiles]
        return [source] * len(tiles)

    def context(metric: Metric) -> Future[Any]:
        surveys = [
            cluster.submit(tasks.survey, assignment, metric, *tile) for tile in zip(tiles, originals, strict=True)
        ]
        return cluster.submit(tasks.learn, metric, *surveys)

    copies, originals, needs = strips(image), strips(reference), assignment.bits(metrics)
    contexts = [context(metric) if metric.learns else None for metric in metrics]
    measured = [
        cluster.submit(tasks.measure_tile, assignment, needs, *tile, *contexts, on=cluster.in_turn())
        for tile in zip(tiles, copies, originals, strict=True)
    ]
    return cluster.submit(tasks.pool, assignment, needs, *measured)


def _source(cluster: Cluster, assignment: Assignment, file: File) -> Source:
    return (
        file
        if isinstance(assignment.reader, PixelReader)
        else cluster.submit(tasks.decode, assignment, file, on=cluster.in_turn())
    )


def _facts(cluster: Cluster, assignment: Assignment, source: Source) -> Generator[Future[Any], Any, Facts]:
    if isinstance(source, Future):
        facts: Facts = yield cluster.submit(tasks.facts, source, priority=1)
        return facts
    assert isinstance(assignment.reader, PixelReader)
    assignment.rules.check_pixels(shape := assignment.reader.shape(source.side))
    return Facts(shape, None, [], [assignment.rules.condition("data_range")])


def _comparable(
    cluster: Cluster, assignment: Assignment, reference: Source, shape: Shape, record: RecordDraft
) -> Generator[Future[Any], Any, Source | None]:
    with record.catching(of_pair=True):
        facts = yield from _facts(cluster, assignment, reference)
        record.fields["reference_sha256"] = facts.sha256
        fit = fitting(facts.shape, shape, assignment.rules)
        record.paired([*facts.notes, *fit.notes], [*facts.depends, *fit.depends])
        if fit.shape is None:
            return reference
        whole = reference if isinstance(reference, Future) else cluster.submit(tasks.decode, assignment, reference)
        return cluster.submit(tasks.resize, whole, fit)
    return None


def _fits(metric: Metric, shape: Shape, record: RecordDraft) -> bool:
    try:
        metric.check(shape)
    except UndefinedError as error:
        record.scored(metric, undefined(error))
        return False
    return True
