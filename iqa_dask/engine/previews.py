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
from iqa_dask.reports.pictures import THUMBNAIL, fitted_shape, heat_map_thumbnail, thumbnail

_MAPPED_SIDE = 5000


def make_previews(
    reader: Reader, rules: Rules, metric: Metric, row: Mapping[str, Any], names: Mapping[str, str]
) -> dict[str, bytes]:
    """`names` has the file name of each part: `image`, and for a pair `reference` and `map`.

    An image that has changed or gone since it was scored gets no pictures.
    """

    def picture(side: str, view: int | None) -> Picture:
        return Picture(Opened(fetch_one(reader, file_of(row, side)).data, rules).pixels(view))

    with suppress(RowError, UndefinedError, MemoryError):
        if "map" not in names:
            return {names["image"]: thumbnail(picture("image", THUMBNAIL**2))}
        copy = picture("image", _MAPPED_SIDE**2)
        shape = fitted_shape(copy.shape, _MAPPED_SIDE)
        copy = scaled(copy, shape)
        reference = scaled(picture("reference", _MAPPED_SIDE**2), shape)
        metric.check(shape)
        return {
            names["image"]: thumbnail(copy),
            names["reference"]: thumbnail(reference),
            names["map"]: heat_map_thumbnail(copy, metric.loss_map(reference, copy)),
        }
    return {}
