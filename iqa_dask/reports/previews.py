"""On a worker: the small pictures of one image that a report shows."""

from collections.abc import Mapping

from iqa_dask.engine.fetcher import Content
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.sizes import scaled
from iqa_dask.metrics.base import Metric
from iqa_dask.metrics.picture import Picture
from iqa_dask.reports.pictures import THUMBNAIL, detail, fitted_shape, heat_map_thumbnail, thumbnail, worst_region

_MAX_MAPPED_SIDE = 5000  # a larger pair is shrunk for its map, which would otherwise take gigabytes
_LONGER_SIDES = {"thumbnail": THUMBNAIL, "large": 720}


def draw_pictures(
    rules: Rules, metric: Metric | None, names: Mapping[str, str], image: Content, reference: Content | None = None
) -> dict[str, bytes]:
    """Draw a card's pictures, and return them by their names. `names` has one for each part of the card."""

    def decode(content: Content, view: int | None = None) -> Picture:
        return Picture(Opened(content.data, rules).layers(view))

    if metric and reference:
        parts = _draw_pair(metric, decode(reference), decode(image))
    else:
        sides = {part: _LONGER_SIDES[part] for part in names}
        # Half the area is enough, since the decoder leaves a margin.
        picture = decode(image, max(sides.values()) ** 2 // 2)
        parts = {part: thumbnail(picture, side) for part, side in sides.items()}
    return {names[part]: data for part, data in parts.items()}


def _draw_pair(metric: Metric, reference: Picture, copy: Picture) -> dict[str, bytes]:
    reference = scaled(reference, copy.shape)
    shape = fitted_shape(copy.shape, _MAX_MAPPED_SIDE)
    metric.check(shape)
    small_reference = scaled(reference, shape)
    small_copy = scaled(copy, shape)
    loss = metric.loss_map(small_reference, small_copy)
    region = worst_region(loss, copy.shape)
    return {
        "image": thumbnail(small_copy),
        "reference": thumbnail(small_reference),
        "map": heat_map_thumbnail(copy.shape, small_copy, loss, region),
        "image_detail": detail(copy, region),
        "reference_detail": detail(reference, region),
    }
