"""TIFF and BigTIFF. Most camera RAW files are TIFFs too, and their first page is a thumbnail."""

import io
import logging
from typing import Any

import numpy as np
import tifffile

from iqa_dask.arrays import Array
from iqa_dask.images.common import open_common
from iqa_dask.images.extras import open_raw
from iqa_dask.images.header import Header, damaged, unsupported

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _MOSAIC, _LINEAR_RAW = 0, 1, 2, 3, 5, 6, 32803, 34892
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _PALETTE: 1, _RGB: 3, _YCBCR: 3, _CMYK: 4}
_JPEG, _PREMULTIPLIED, _ALPHA = 7, 1, 2
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported in the row


def open_tiff(data: bytes) -> Header:
    if data[8:10] == b"CR":
        return open_raw(data)
    file = tifffile.TiffFile(io.BytesIO(data))
    page: Any = file.pages.first
    if _is_raw(page):
        return open_raw(data)
    if page.photometric not in _COLOURS or (page.photometric == _YCBCR and page.compression != _JPEG):
        return open_common(data, "TIFF")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise unsupported(f"a TIFF with the unknown compression {int(page.compression)}")
    extra = page.extrasamples[0] if page.extrasamples else None
    peak = 2**page.bitspersample - 1 if page.dtype.kind in "bu" and page.bitspersample <= 16 else 0

    def load(shrink: float) -> Array:
        _check_whole(data, page)
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
        if page.photometric == _PALETTE:
            return np.asarray(page.colormap.T[samples[..., 0]], np.uint16)
        if page.photometric == _WHITE_IS_ZERO and peak:
            samples[..., 0] = peak - samples[..., 0]
        alpha = extra in (_PREMULTIPLIED, _ALPHA) and page.photometric != _CMYK
        return np.asarray(samples[..., : _COLOURS[page.photometric] + alpha])

    orientation = page.tags.valueof("Orientation", 1)
    return Header(
        page.imagelength,
        page.imagewidth,
        load,
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        profile=page.iccprofile,
        peak=_palette_peak(page.colormap) if page.photometric == _PALETTE else peak,
        cmyk=page.photometric == _CMYK,
        premultiplied=extra == _PREMULTIPLIED,
        several_frames=file.pages.is_multipage,
    )


def _is_raw(page: Any) -> bool:
    layers = [page, *(page.pages or ())]
    sensor = any(layer.photometric in (_MOSAIC, _LINEAR_RAW) for layer in layers)
    return sensor or "DNGVersion" in page.tags or (page.is_reduced and "Make" in page.tags)


def _palette_peak(colours: Array) -> int:
    """Writers widen 8-bit colours by 257, by 256 or not at all."""
    return 255 if colours.max() < 256 else 65535 if (colours % 256).any() else 255 * 256


def _check_whole(data: bytes, page: Any) -> None:
    """tifffile reads absent strips as black, and libjpeg reads damaged ones as grey."""
    offsets, lengths = np.array(page.dataoffsets), np.array(page.databytecounts)
    if len(offsets) != len(lengths) or len(offsets) < np.prod(page.chunked) or not (offsets * lengths).all():
        raise damaged("parts of the picture are absent")
    if (offsets + lengths).max() > len(data):
        raise damaged("it is cut off")
