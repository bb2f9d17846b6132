"""On a worker: the small pictures of one image that a report shows."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from iqa_dask.corpus.corpus import Reader, file_of
from iqa_dask.engine.fetcher import fetch_one
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.sizes import scaled
from iqa_dask.metrics.base import Metric, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.reports.pictures import THUMBNAIL, detail, fitted_shape, heat_map_thumbnail, thumbnail, worst_region

_MAPPED_SIDE = 5000
_SIDES = {"thumbnail": THUMBNAIL, "large": 720}


def make_previews(
    reader: Reader, rules: Rules, metric: Metric | None, row: Mapping[str, Any], names: Mapping[str, str]
) -> dict[str, bytes]:
    """`names` has the file name of each part: `thumbnail`, `large`, or those of a pair.

    An image that has changed or gone since it was scored gets no pictures.
    """

    def picture(side: str, view: int | None = None) -> Picture:
        return Picture(Opened(fetch_one(reader, file_of(row, side)).data, rules).pixels(view))

    with suppress(RowError, UndefinedError, MemoryError):
        if metric and "map" in names:
            parts = _of_pair(metric, picture("reference"), picture("image"))
        else:
            parts = {part: thumbnail(picture("image", _SIDES[part] ** 2), _SIDES[part]) for part in names}
        return {names[part]: data for part, data in parts.items()}
    return {}


def _of_pair(metric: Metric, reference: Picture, copy: Picture) -> dict[str, bytes]:
    reference, shape = scaled(reference, copy.shape), fitted_shape(copy.shape, _MAPPED_SIDE)
    metric.check(shape)
    small_reference, small_copy = scaled(reference, shape), scaled(copy, shape)
    loss = metric.loss_map(small_reference, small_copy)
    region = worst_region(loss, copy.shape)
    return {
        "image": thumbnail(small_copy),
        "reference": thumbnail(small_reference),
        "map": heat_map_thumbnail(copy.shape, small_copy, loss, region),
        "image_detail": detail(copy, region),
        "reference_detail": detail(reference, region),
    }
