"""TIFF and BigTIFF. Most camera RAW files are TIFFs too, and their first page is a thumbnail."""

import io
import logging
import struct
from itertools import islice
from typing import Any

import numpy as np
import tifffile

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import lab_to_srgb
from iqa_dask.images.exif import exif_colours
from iqa_dask.images.header import Header
from iqa_dask.images.readers.common import header_of, pillow_image
from iqa_dask.images.readers.raw import open_dng, open_raw
from iqa_dask.images.readers.tiff_strips import check_strips
from iqa_dask.images.refusals import damaged, unsupported, zeroed

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB, _ICC_LAB = 0, 1, 2, 3, 5, 6, 8, 9
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _PALETTE: 1, _RGB: 3, _YCBCR: 3, _LAB: 3, _ICC_LAB: 3, _CMYK: 4}
_SENSOR = (32803, 34892)  # a mosaic, and linear RAW
_CAMERA_COMPRESSIONS = (99, 262, 32767, 32769, 32770, 32772, 32867, 34713, 65000, 65535)
_OLD_JPEG, _JPEG = 6, 7
_PREMULTIPLIED, _ALPHA, _PLANES = 1, 2, 2
_PAGES_SEARCHED = 8
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # damage is reported in the row


def open_tiff(data: bytes) -> Header:
    if data[8:10] == b"CR" or data[8:12] in (b"IIII", b"MMMM"):  # Canon and Phase One
        return open_raw(data)
    file = tifffile.TiffFile(io.BytesIO(data))
    first: Any = file.pages.first
    pages = [page for top in islice(file.pages, _PAGES_SEARCHED) for page in (top, *(top.pages or ()))]
    for page in pages:
        if bytes(2 * file.tiff.tagsize) in _directory(data, file, page)[0]:
            raise zeroed()
    if sensors := [page for page in pages if _is_sensor_data(page)]:
        return open_dng(data, first, max(sensors, key=_area)) if "DNGVersion" in first.tags else open_raw(data)
    pictures = [page for page in pages if not (page.is_reduced or page.is_mask) and _area(page)]
    if not pictures:
        _check_no_page_is_lost(data, file, first)
        if "Make" in first.tags or "DNGVersion" in first.tags:
            return open_raw(data)
    page = pictures[0] if pictures else max(pages, key=_area)
    header = _open_page(data, page)
    header.several_frames = len(pictures) > 1
    header.colours = None if file.is_bigtiff else exif_colours(data)
    if page is not first:
        header.notes.append("thumbnail page skipped")
    return header


def _area(page: Any) -> int:
    return int(page.imagelength * page.imagewidth)


def _is_sensor_data(page: Any) -> bool:
    return page.photometric in _SENSOR or page.compression in _CAMERA_COMPRESSIONS


def _directory(data: bytes, file: Any, page: Any) -> tuple[bytes, int]:
    """Return a page's entries, and where the next page is."""
    form = file.tiff
    (count,) = struct.unpack_from(form.tagnoformat, data, page.offset)
    start = page.offset + form.tagnosize
    end = start + count * form.tagsize
    (following,) = struct.unpack(form.offsetformat, data[end : end + form.offsetsize].ljust(form.offsetsize, b"\0"))
    return data[start:end], following


def _check_no_page_is_lost(data: bytes, file: Any, first: Any) -> None:
    """Raise for a page that is lost, which tifffile would pass over, leaving the thumbnail to be scored."""
    for offset in (_directory(data, file, first)[1], *(first.subifds or ())):
        if offset and not any(data[offset : offset + file.tiff.tagnosize]):
            raise damaged("the picture is lost, and only its thumbnail is left")


def _open_page(data: bytes, page: Any) -> Header:
    if not _area(page) or not np.all(page.bitspersample):
        raise damaged("it has no pixels")
    kind = _photometric(page)
    is_planar = page.planarconfig == _PLANES
    if kind == _YCBCR and is_planar and tuple(page.tags.valueof("YCbCrSubSampling", (1, 1))) != (1, 1):
        raise unsupported("a TIFF with subsampled planes")
    if (
        kind not in _COLOURS
        or page.compression == _OLD_JPEG
        or (kind == _YCBCR and not is_planar and page.compression != _JPEG)
    ):
        return _open_with_libtiff(data, page)
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise unsupported(f"a TIFF with the unknown compression {int(page.compression)}")
    if page.dtype is None or page.dtype.kind == "c" or not isinstance(page.bitspersample, int):
        raise unsupported("a TIFF with an unusual kind of samples")
    if page.samplesperpixel < _COLOURS[kind] or page.tags.valueof("InkSet", 1) != 1:
        raise unsupported("a TIFF with unusual channels")
    extra = page.extrasamples[0] if page.extrasamples else None
    has_alpha = extra in (_PREMULTIPLIED, _ALPHA) and kind in (_WHITE_IS_ZERO, _GREY, _RGB)
    peak = 2**page.bitspersample - 1 if page.dtype.kind in "bu" and page.bitspersample <= 16 else 0

    def load(shrink: float) -> Array:
        samples = _samples(data, page)[..., : _COLOURS[kind] + has_alpha]
        if kind == _PALETTE:
            return np.asarray(page.colormap.T[samples[..., 0]], np.uint16)
        if kind in (_LAB, _ICC_LAB):
            return _from_lab(samples, is_signed=kind == _LAB)
        if kind == _YCBCR and is_planar:
            return _from_ycbcr(samples, page, peak)
        if kind == _WHITE_IS_ZERO and peak:
            samples[..., 0] = peak - samples[..., 0]
        return samples

    header = Header(
        page.imagelength,
        page.imagewidth,
        load,
        orientation=_orientation(page),
        profile=page.iccprofile,
        peak=_palette_peak(page.colormap) if kind == _PALETTE else peak,
        cmyk=kind == _CMYK,
        premultiplied=extra == _PREMULTIPLIED,
    )
    if kind in (_LAB, _ICC_LAB):
        header.profile, header.peak, header.notes = None, 0, ["Lab converted to sRGB"]
    return header


def _photometric(page: Any) -> int:
    """Return the photometric interpretation or, where the tag is absent, what libtiff assumes."""
    if "PhotometricInterpretation" in page.tags or page.bitspersample == 1:
        return int(page.photometric)
    return _RGB if page.samplesperpixel >= 3 else _GREY


def _orientation(page: Any) -> int:
    orientation = page.tags.valueof("Orientation", 1)
    return int(orientation) if orientation in range(1, 9) else 1


def _samples(data: bytes, page: Any) -> Array:
    check_strips(data, page)
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    return np.asarray(samples, np.uint8 if samples.dtype == bool else None)


def _open_with_libtiff(data: bytes, page: Any) -> Header:
    """Open subsampled YCbCr and old-style JPEG, through Pillow, which also turns the picture upright."""
    try:
        image = pillow_image(data, "Tiff")
        (number,) = page.treeindex
        image.seek(number)
    except (SyntaxError, ValueError, OSError):
        raise unsupported("a TIFF with an unusual kind of colour") from None
    header = header_of(image)
    load = header.load

    def checked_load(shrink: float) -> Array:
        if page.compression != _OLD_JPEG:  # whose strips are described too loosely
            check_strips(data, page)
        return load(shrink)

    header.load = checked_load
    return header


def _from_lab(samples: Array, is_signed: bool) -> Array:
    if samples.dtype.kind == "f" or samples.itemsize > 2:
        raise unsupported("a Lab TIFF with more than 16 bits")
    levels = 256**samples.itemsize
    unsigned = samples.astype(f"u{samples.itemsize}")
    if is_signed:
        unsigned[..., 1:] ^= levels // 2
    return lab_to_srgb(unsigned, (0, levels // 2, levels // 2), (100 / (levels - 1), 256 / levels, 256 / levels))


def _from_ycbcr(samples: Array, page: Any, peak: int) -> Array:
    """Convert YCbCr to RGB (TIFF 6.0, section 21)."""
    middle = (peak + 1) // 2
    red, green, blue = _fractions(page, "YCbCrCoefficients", (0.299, 0.587, 0.114))
    black, white = _fractions(page, "ReferenceBlackWhite", (0, peak, middle, peak, middle, peak)).reshape(3, 2).T
    scale = np.array([peak, middle - 1, middle - 1]) / (white - black)
    to_rgb = np.array(
        [[1, 0, 2 - 2 * red], [1, -blue * (2 - 2 * blue) / green, -red * (2 - 2 * red) / green], [1, 2 - 2 * blue, 0]]
    )
    for row in samples:
        row[:] = np.rint((row - black) * scale @ to_rgb.T).clip(0, peak)
    return samples


def _fractions(page: Any, tag: str, default: tuple[float, ...]) -> Array:
    values = np.array(page.tags.valueof(tag, default), float)
    return values[::2] / values[1::2] if len(values) == 2 * len(default) else values


def _palette_peak(colours: Array) -> int:
    """Find a palette's white. Writers widen 8-bit colours by 257, by 256 or not at all."""
    return 255 if colours.max() < 256 else 65535 if (colours % 256).any() else 255 * 256
