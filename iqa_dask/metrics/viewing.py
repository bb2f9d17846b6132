"""A picture as it is seen whole, and the backbone's one pass over it, which `photo` and `embedding` share."""

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.backbone.network import BACKBONE, PATCH

VIEW, SMALLEST_VIEW = 224 * 224, 168 * 168  # at 280 it takes half as long again, and gains under 0.005
SHORTEST_SIDE = 96

_LEFT_TO_LANCZOS = 1.5


def view_factor(shape: Shape, view: int) -> int:
    """The whole factor by which a picture is shrunk on its way to `view` pixels."""
    factor = int((shape[0] * shape[1] / view) ** 0.5 / _LEFT_TO_LANCZOS)
    return max(min(factor, min(shape) // SHORTEST_SIDE), 1)


def near_view(picture: Picture, view: int) -> Picture:
    """The own rows of an image or a tile, shrunk by `view_factor`."""
    factor = view_factor(picture.shape, view)
    return picture.downscaled(factor, mirror=True) if factor > 1 else Picture(picture.own(picture.pixels))


def backbone_pass(picture: Picture) -> tuple[Array, list[Array]]:
    """The pixels that the backbone sees, and its tokens after each block."""
    view = resized(picture.eight_bit.rgb, _view_shape(picture.shape))
    return view, BACKBONE.tokens(view)


def _view_shape(shape: Shape) -> Shape:
    """In whole patches. An image that is smaller than the view keeps its size, since enlarging would blur it."""
    patches = min(max(shape[0] * shape[1], SMALLEST_VIEW), VIEW) / PATCH**2
    shorter = max(round((patches * min(shape) / max(shape)) ** 0.5), 1)
    sides = PATCH * shorter, PATCH * round(patches / shorter)
    return sides if shape[0] <= shape[1] else sides[::-1]
