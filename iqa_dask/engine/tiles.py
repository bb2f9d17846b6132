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
from iqa_dask.engine.cluster import Cluster
from iqa_dask.engine.tile_tasks import Facts, Place
from iqa_dask.engine.work import Record, Row, Work, undefined
from iqa_dask.images.sizes import RESIZED, check_sizes
from iqa_dask.metrics.base import Metric, UndefinedError
from iqa_dask.metrics.picture import ALIGNMENT, with_halo

Source = Future[Any] | File
"""The decoded image on a worker, or an array that tiles read by region."""

_TILES_AT_THRESHOLD = 10


def score_tiled(cluster: Cluster, work: Work, row: Row) -> Generator[Future[Any], Any, Record]:
    record, metrics = Record(work, row), work.chosen(row["needs"])
    with record.catching():
        image = _source(cluster, work, file_of(row, "image"))
        paired = any(metric.info.needs_reference for metric in metrics)
        reference = _source(cluster, work, file_of(row, "reference")) if paired else None
        facts = yield from _facts(cluster, work, image)
        record.fields["sha256"] = facts.sha256
        record.decoded(facts.shape, facts.notes, facts.depends)
        if reference is not None:
            reference = yield from _comparable(cluster, work, reference, facts.shape, record)
        metrics = [metric for metric in metrics if reference is not None or not metric.info.needs_reference]
        if metrics := [metric for metric in metrics if _fits(metric, facts.shape, record)]:
            pooled = _graph(cluster, work, metrics, facts.shape, image, reference)
            del image, reference  # so that Dask frees the whole images once they are cut
            for metric, score in zip(metrics, (yield pooled), strict=True):
                record.scored(metric, score)
    return record


def places(shape: Shape, halo: int, tile_above: int) -> list[Place]:
    height, width = shape
    count = max(round(height / max(tile_above / _TILES_AT_THRESHOLD / width, halo, 4 * ALIGNMENT)), 1)
    edges = [*(np.arange(count) * height // count // ALIGNMENT * ALIGNMENT).tolist(), height]
    return [Place(rows := range(*ends), with_halo(rows, halo, height), height) for ends in pairwise(edges)]


def _graph(
    cluster: Cluster, work: Work, metrics: Sequence[Metric], shape: Shape, image: Source, reference: Source | None
) -> Future[Any]:
    tiles = places(shape, max(metric.halo(shape) for metric in metrics), work.tile_above)

    def strips(source: Source | None) -> list[Source | None]:
        if isinstance(source, Future):
            holders = cluster.holding(source)
            return [cluster.submit(tasks.cut, source, place, on=holders, priority=1) for place in tiles]
        return [source] * len(tiles)

    def context(metric: Metric) -> Future[Any]:
        surveys = [cluster.submit(tasks.survey, work, metric, *tile) for tile in zip(tiles, originals, strict=True)]
        return cluster.submit(tasks.learn, metric, *surveys)

    copies, originals, needs = strips(image), strips(reference), work.bits(metrics)
    contexts = [context(metric) if metric.learns else None for metric in metrics]
    measured = [
        cluster.submit(tasks.measure_tile, work, needs, *tile, *contexts, on=cluster.in_turn())
        for tile in zip(tiles, copies, originals, strict=True)
    ]
    return cluster.submit(tasks.pool, work, needs, *measured)


def _source(cluster: Cluster, work: Work, file: File) -> Source:
    return (
        file if isinstance(work.reader, PixelReader) else cluster.submit(tasks.decode, work, file, on=cluster.in_turn())
    )


def _facts(cluster: Cluster, work: Work, source: Source) -> Generator[Future[Any], Any, Facts]:
    if isinstance(source, Future):
        facts: Facts = yield cluster.submit(tasks.facts, source, priority=1)
        return facts
    assert isinstance(work.reader, PixelReader)
    work.rules.check_pixels(shape := work.reader.shape(source.side))
    return Facts(shape, None, [], [work.rules.condition("data_range")])


def _comparable(
    cluster: Cluster, work: Work, reference: Source, shape: Shape, record: Record
) -> Generator[Future[Any], Any, Source | None]:
    with record.catching(of_pair=True):
        facts = yield from _facts(cluster, work, reference)
        record.fields["reference_sha256"] = facts.sha256
        check_sizes(facts.shape, shape, work.rules)
        if facts.shape == shape:
            record.paired(facts.notes, facts.depends)
            return reference
        record.paired([*facts.notes, RESIZED], [*facts.depends, work.rules.condition("resize")])
        whole = reference if isinstance(reference, Future) else cluster.submit(tasks.decode, work, reference)
        return cluster.submit(tasks.resize, whole, shape)
    return None


def _fits(metric: Metric, shape: Shape, record: Record) -> bool:
    try:
        metric.check(shape)
    except UndefinedError as error:
        record.scored(metric, undefined(error))
        return False
    return True
