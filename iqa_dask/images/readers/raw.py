"""Camera RAW, developed by LibRaw as it was exposed: with the camera's white balance and crop, and never brightened."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import RowError
from iqa_dask.images.extras import extra_library
from iqa_dask.images.header import DEVELOPED_NOTE, Header
from iqa_dask.images.readers.tiff_strips import check_strips
from iqa_dask.images.refusals import zeroed

Crop = tuple[int, int, int, int]  # top, left, height and width, within what LibRaw develops

_ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # of EXIF, by LibRaw's flip
_UNCOMPRESSED, _JPEG_XL = 1, 52546
_DEAD_SAMPLES = bytes(32)
_LONG_RUN = bytes(1 << 16)
_NOT_ZERO = re.compile(rb"[^\0]|\Z")


def open_raw(data: bytes) -> Header:
    raw = _opened(data)
    return _header(raw, _camera_crop(raw.sizes), lambda: _check_long_runs(data, raw))


def open_dng(data: bytes, first_page: Any, sensor: Any) -> Header:
    if sensor.compression == _JPEG_XL:
        reason = "The file is a DNG compressed with JPEG XL, which LibRaw does not read; convert it to DNG 1.4."
        raise RowError("unsupported", reason)
    for name in ("ColorMatrix1", "ColorMatrix2", "AsShotNeutral"):
        if name in first_page.tags and not np.any(np.ravel(first_page.tags[name].value)[-2:]):
            raise zeroed()
    raw = _opened(data)
    crop = _default_crop(sensor, raw.sizes)

    def check() -> None:
        check_strips(data, sensor)
        if sensor.compression == _UNCOMPRESSED:
            _check_above_zero(raw, crop)

    (stops,) = _numbers(first_page, "BaselineExposure") or [0.0]
    # A DNG states its white level, so LibRaw need not guess it from the brightest sample.
    return _header(raw, crop, check, bright=2**stops, adjust_maximum_thr=0)


def _header(raw: Any, crop: Crop, check: Callable[[], None], **options: float) -> Header:
    top, left, height, width = crop
    whole = np.array([raw.sizes.height, raw.sizes.width])

    def load(shrink: float) -> Array:
        with _libraw_errors():
            check()
            developed: Array = raw.postprocess(
                use_camera_wb=True,
                no_auto_bright=True,
                user_flip=0,
                half_size=shrink >= 2,
                gamma=(2.4, 12.92),
                **options,
            )
        for step in (1, 2):
            if np.array_equal(-(-whole // step), developed.shape[:2]):
                return developed[top // step :, left // step :][: height // step, : width // step]
        return developed  # stretched or turned, as the sensor's layout needs, so that the crop does not apply

    orientation = _ORIENTATIONS.get(raw.sizes.flip, 1)
    return Header(height, width, load, orientation=orientation, notes=[DEVELOPED_NOTE])


def _opened(data: bytes) -> Any:
    raw = extra_library("raw", "camera RAW").RawPy()
    with _libraw_errors():
        raw.open_buffer(io.BytesIO(data))
        raw.sizes  # noqa: B018  (rawpy finds some of its errors only here)
    return raw


@contextmanager
def _libraw_errors() -> Iterator[None]:
    rawpy = extra_library("raw", "camera RAW")
    try:
        yield
    except (rawpy.LibRawFileUnsupportedError, rawpy.NotSupportedError):
        reason = "The file is RAW of a kind that LibRaw does not read; convert it to DNG."
        raise RowError("unsupported", reason) from None
    except (rawpy.LibRawUnsufficientMemoryError, rawpy.LibRawTooBigError):
        raise MemoryError from None


def _default_crop(sensor: Any, sizes: Any) -> Crop:
    left, top = _numbers(sensor, "DefaultCropOrigin") or (0, 0)
    width, height = _numbers(sensor, "DefaultCropSize") or (sizes.width, sizes.height)
    # The crop counts from the active area, which LibRaw moves to an even row and column.
    active_top, active_left, *_ = _numbers(sensor, "ActiveArea") or (0, 0)
    top += active_top - sizes.top_margin
    left += active_left - sizes.left_margin
    return _fitted((round(top), round(left), round(height), round(width)), sizes)


def _camera_crop(sizes: Any) -> Crop:
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    return _fitted((top, left, sizes.crop_height, sizes.crop_width), sizes)


def _fitted(crop: Crop, sizes: Any) -> Crop:
    """Fit a crop to the picture.

    LibRaw may itself leave out a few rows of the crop. One that lies outside the picture is no crop.
    """
    top, left = max(crop[0], 0), max(crop[1], 0)
    height, width = min(crop[2], sizes.height - top), min(crop[3], sizes.width - left)
    return (top, left, height, width) if min(height, width) > 1 else (0, 0, sizes.height, sizes.width)


def _numbers(page: Any, name: str) -> list[float]:
    if (tag := page.tags.get(name)) is None:
        return []
    values = np.ravel(tag.value).astype(float)
    if "RATIONAL" in tag.dtype_name:
        values = values[::2] / np.where(values[1::2] == 0, 1, values[1::2])
    return [float(value) for value in values]


def _check_above_zero(raw: Any, crop: Crop) -> None:
    """Raise if samples were overwritten with zeros.

    Black is stored as the black level, so a stretch of samples at zero was never seen by the sensor.
    """
    top, left, height, width = crop
    samples = raw.raw_image_visible[top : top + height, left : left + width]
    if min(raw.black_level_per_channel[:3]) > 0 and _DEAD_SAMPLES in (samples != 0).tobytes():
        raise zeroed()


def _check_long_runs(data: bytes, raw: Any) -> None:
    """Raise if a long run of zeros is a loss.

    Makers pad their files with zeros. A run is a loss if the sensor's samples are read from it.
    """
    filled, end = None, 0
    while (start := data.find(_LONG_RUN, end)) >= 0:
        found = _NOT_ZERO.search(data, start)
        end = found.start() if found else len(data)
        filled = filled or bytearray(data)
        # The edges of the run may be the high bytes of its neighbours.
        filled[start + 1024 : end - 1024] = b"\x55" * (end - start - 2048)
    if filled and not np.array_equal(_opened(bytes(filled)).raw_image_visible.copy(), raw.raw_image_visible):
        raise zeroed()
