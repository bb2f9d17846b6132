"""Thumbnails, details and heat maps. They are made from pixels alone, so they carry no EXIF."""

import io

import numpy as np
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from iqa_dask.arrays import Array, Shape
from iqa_dask.metrics.picture import Picture

Region = tuple[slice, slice]
THUMBNAIL = 384
_DETAIL, _STEP = (256, 336), 8
_MAX_BYTES = 50_000  # of a thumbnail, which bounds the size of a report
_HEAT = np.array([(255, 235, 120), (250, 160, 40), (220, 50, 30), (120, 0, 90)])


def thumbnail(picture: Picture, side: int = THUMBNAIL) -> bytes:
    return _small_jpeg(_fitted(picture, side))


def worst_region(loss: Array, shape: Shape) -> Region:
    """Find the worst region of an image of that shape. `loss` is a map of it at any resolution."""
    height, width = min(shape[0], _DETAIL[0]), min(shape[1], _DETAIL[1])
    cells = -(-shape[1] // _STEP), -(-shape[0] // _STEP)
    coarse = np.asarray(Image.fromarray(np.asarray(loss, np.float32)).resize(cells, Image.Resampling.BOX))
    # Weighted towards the middle, so that a small fault is not left at the edge.
    spread = gaussian_filter(coarse, (height / _STEP / 4, width / _STEP / 4), mode="constant")
    row, column = np.unravel_index(spread.argmax(), spread.shape)
    top = int(np.clip(row * _STEP - height // 2, 0, shape[0] - height))
    left = int(np.clip(column * _STEP - width // 2, 0, shape[1] - width))
    return slice(top, top + height), slice(left, left + width)


def detail(picture: Picture, region: Region) -> bytes:
    """Encode a region pixel for pixel and losslessly, so that every artefact in it is the file's own."""
    image = Image.fromarray(Picture(picture.pixels[region]).eight_bit.rgb)
    image.save(out := io.BytesIO(), "WEBP", lossless=True, method=1, quality=20)
    return out.getvalue()


def heat_map_thumbnail(shape: Shape, copy: Picture, loss: Array, region: Region) -> bytes:
    """Draw a small heat map with a frame around the region, which is of the copy at its full `shape`."""
    image, (rows, columns) = _overlaid(_fitted(copy, THUMBNAIL), loss), region
    corners = np.array([columns.start, rows.start, columns.stop - 1, rows.stop - 1]) * image.width / shape[1]
    ImageDraw.Draw(image).rectangle(corners.tolist(), outline=(0, 70, 200), width=3)
    return _small_jpeg(image)


def heat_map(copy: Picture, loss: Array) -> bytes:
    """Draw a PNG of the copy in pale grey, tinted from yellow to purple where it is worse."""
    _overlaid(_fitted(copy, 4096), loss).save(out := io.BytesIO(), "PNG", compress_level=3)
    return out.getvalue()


def fitted_shape(shape: Shape, side: int) -> Shape:
    scale = min(side / max(shape), 1)
    return max(round(shape[0] * scale), 1), max(round(shape[1] * scale), 1)


def _fitted(picture: Picture, side: int) -> Image.Image:
    image = Image.fromarray(picture.eight_bit.rgb)
    return image.resize(fitted_shape(picture.shape, side)[::-1], Image.Resampling.LANCZOS, reducing_gap=3)


def _overlaid(image: Image.Image, loss: Array) -> Image.Image:
    """Tint an image by its loss.

    The scale is fixed, so that maps of different copies compare. The root brings out small losses.
    """
    spread = Image.fromarray(np.asarray(loss, np.float32)).resize(image.size, Image.Resampling.BILINEAR)
    heat = np.sqrt(np.asarray(spread).clip(0, 1))
    tint = np.dstack([np.interp(heat, np.linspace(0.1, 0.9, len(_HEAT)), channel) for channel in _HEAT.T])
    pale = image.convert("L").point(lambda level: 140 + level * 0.45).convert("RGB")
    opacity = Image.fromarray((np.minimum(2.2 * heat, 0.88) * 255).astype(np.uint8))
    return Image.composite(Image.fromarray(tint.astype(np.uint8)), pale, opacity)


def _small_jpeg(image: Image.Image) -> bytes:
    for quality in (85, 70, 50, 30, 10):
        image.save(out := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        if out.tell() <= _MAX_BYTES:
            break
    return out.getvalue()
