"""Scores of image stacks as a lazy Dask array."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from iqa_dask.arrays import Array
from iqa_dask.engine.tile_tasks import Tile, learn
from iqa_dask.engine.tiles import plan_tiles
from iqa_dask.images.decode import array_pixels
from iqa_dask.images.depth import warn_if_shallow
from iqa_dask.metrics.base import Metric, Parts, UndefinedError, join
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.backbone.network import BACKBONE

_RESULT = np.dtype([("value", float), ("note", object), ("label", object), ("vector", object)])
_Outcome = tuple[float, str, str, Array | None]


def lazy_scores(
    reference: Any, distorted: Any, metrics: Sequence[Metric], data_range: float | None, tile_above: int
) -> Any:
    """Score arrays shaped (n, height, width, channels), giving an array of `_RESULT` shaped (n, metrics)."""
    distorted = dask.array.asarray(distorted)
    reference = distorted if reference is None else dask.array.asarray(reference)
    # The backbone is a node of the graph, since nobody knows yet where that will run.
    backbone = delayed(BACKBONE.graph(), pure=True) if any(metric.needs_backbone for metric in metrics) else None
    if distorted.shape[1] * distorted.shape[2] > tile_above:
        rows = [
            _tiled(*pair, metrics, data_range, tile_above, backbone) for pair in zip(reference, distorted, strict=True)
        ]
    else:
        whole_images = (distorted.chunks[0], -1, -1, -1)
        blocks = (stack.rechunk(whole_images).to_delayed().ravel() for stack in (reference, distorted))
        rows = [
            dask.array.from_delayed(
                delayed(_score_block)(*pair, metrics, data_range, backbone), (count, len(metrics)), _RESULT
            )
            for count, *pair in zip(distorted.chunks[0], *blocks, strict=True)
        ]
    return dask.array.concatenate(rows)


def _score_block(
    references: Array, copies: Array, metrics: Sequence[Metric], data_range: float | None, backbone: bytes | None
) -> Array:
    _load_backbone(backbone)
    warn_if_shallow(copies, data_range)
    results = np.empty((len(copies), len(metrics)), _RESULT)
    for index, pair in enumerate(zip(references, copies, strict=True)):
        reference, copy = (Picture(array_pixels(pixels, data_range)) for pixels in pair)
        for column, metric in enumerate(metrics):
            results[index, column] = _outcome(
                metric, metric.score, reference if metric.info.needs_reference else copy, copy
            )
    return results


def _tiled(
    reference: Any, distorted: Any, metrics: Sequence[Metric], data_range: float | None, tile_above: int, backbone: Any
) -> Any:
    """Build the graph of one large image, as a row of the result."""
    shape = distorted.shape[:2]
    tiles = plan_tiles(shape, max(metric.halo(shape) for metric in metrics), tile_above)
    originals, copies = (
        [delayed(_strip)(image[tile.held.start : tile.held.stop], tile, data_range) for tile in tiles]
        for image in (reference, distorted)
    )
    outcomes: list[Any] = []
    for metric in metrics:
        try:
            metric.check(shape)
        except UndefinedError as error:
            outcomes.append((np.nan, str(error), "", None))
            continue
        against, whole = originals if metric.info.needs_reference else copies, delayed(metric, traverse=False)
        context = delayed(learn)(whole, *(whole.survey(tile) for tile in against)) if metric.learns else None
        parts = [delayed(_measure)(whole, *pair, context) for pair in zip(against, copies, strict=True)]
        outcomes.append(delayed(_pool)(whole, backbone, *parts))
    return dask.array.from_delayed(delayed(_as_row)(*outcomes), (1, len(metrics)), _RESULT)


def _as_row(*outcomes: _Outcome) -> Array:
    row = np.empty((1, len(outcomes)), _RESULT)
    for column, outcome in enumerate(outcomes):
        row[0, column] = outcome
    return row


def _strip(pixels: Array, tile: Tile, data_range: float | None) -> Picture:
    return Picture(array_pixels(pixels, data_range), tile.held.start, tile.rows, tile.height)


def _measure(metric: Metric, reference: Picture, distorted: Picture, context: Any) -> Parts:
    halo = metric.halo(distorted.shape)
    return metric.measure(reference.within(halo), distorted.within(halo), context)


def _pool(metric: Metric, backbone: bytes | None, *tiles: Parts) -> _Outcome:
    _load_backbone(backbone)
    return _outcome(metric, metric.pool, *join(tiles))


def _load_backbone(backbone: bytes | None) -> None:
    if backbone:
        BACKBONE.use_graph(backbone)


def _outcome(metric: Metric, step: Any, *arguments: Any) -> _Outcome:
    try:
        score = metric.defined(step(*arguments))
        return score.value, score.note, score.label, score.vector
    except UndefinedError as error:
        return np.nan, str(error), "", None
