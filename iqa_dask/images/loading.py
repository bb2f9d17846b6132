"""From whatever a caller has to a picture, by the decoding rules of a job."""

import logging
import os
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from PIL.Image import Image

from iqa_dask.errors import RowError, UsageError
from iqa_dask.images.decode import Opened, Rules, array_pixels
from iqa_dask.images.depth import advice, noted_depth, warn_if_shallow
from iqa_dask.images.formats import format_of
from iqa_dask.metrics.picture import Picture

if TYPE_CHECKING:
    from iqa_dask.storage.location import Location

ImageLike: TypeAlias = ArrayLike | Image | str | os.PathLike[str] | bytes | bytearray
log = logging.getLogger(__name__)


def picture_of(image: ImageLike, data_range: float | None, view: int | None = None) -> Picture:
    """Decode whatever a caller has. `view` is as in `Opened.pixels`."""
    if isinstance(image, str | os.PathLike):
        from iqa_dask.storage.location import Location

        opened, picture = read_picture(Location.of(image), Rules(data_range=data_range), view)
    elif isinstance(image, bytes | bytearray):
        opened = Opened(bytes(image), Rules(data_range=data_range))
        picture = opened.picture(view)
    elif isinstance(image, Image):
        opened = _opened_pil(image, data_range)
        picture = opened.picture(view)
    elif hasattr(image, "read"):
        return picture_of(image.read(), data_range, view)
    else:
        warn_if_shallow(array := np.asarray(image), data_range)
        return Picture(array_pixels(array, data_range))
    if depth := noted_depth(opened.notes):
        log.warning(advice("this image", depth, "data_range="))
    return picture


def read_picture(file: "Location", rules: Rules, view: int | None = None) -> tuple[Opened, Picture]:
    if not (entry := file.stat()):
        raise UsageError(f"{file} is not a file; give an image, or use score for folders.")
    try:
        rules.check_bytes(entry.size)
        opened = Opened(file.read(), rules, file.name)
        return opened, opened.picture(view)
    except RowError as error:
        raise UsageError(f"{file}: {error}") from None


def _opened_pil(image: Image, data_range: float | None) -> Opened:
    from iqa_dask.images.readers.pil import DEEP_MODES, open_pil, untouched_file

    is_deep = image.mode in DEEP_MODES
    rules = Rules(data_range=data_range if is_deep else None)
    if rules.data_range is None and (data := untouched_file(image)) and format_of(data):
        return Opened(data, rules)
    return Opened(open_pil(image), rules)
