"""An image that a caller already has in Pillow."""

from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import lab_to_srgb
from iqa_dask.images.exif import exif_colours, exif_orientation
from iqa_dask.images.header import Header
from iqa_dask.images.readers.common import pillow_samples
from iqa_dask.images.readers.png import stated_space

DEEP_MODES = ("F", "I", "I;16", "I;16B", "I;16L", "I;16N")  # whose range the caller may have to state
_UNMULTIPLIED = {"RGBa": "RGBA", "La": "LA"}


def untouched_file(image: Any) -> bytes | None:
    """Return the bytes behind an image that was opened and nothing more. Pillow would drop some of what they say."""
    is_untouched = getattr(image, "_im", True) is None and not getattr(image, "decoderconfig", ()) and not image.tell()
    if not is_untouched or getattr(image, "fp", None) is None or image.fp.closed:
        return None
    position = image.fp.tell()
    image.fp.seek(0)
    data: bytes = image.fp.read()
    image.fp.seek(position)
    return data


def open_pil(image: Any) -> Header:
    image.load()
    info, exif = image.info, image.info.get("exif") or b""
    colours = exif_colours(exif) if "jfif" in info or image.format in ("JPEG", "MPO") else None
    if "srgb" not in info and ("gamma" in info or "chromaticity" in info):
        colours = stated_space(info.get("gamma", 0), info.get("chromaticity", ()))
    return Header(
        image.height,
        image.width,
        lambda shrink: _samples(image),
        orientation=exif_orientation(exif),
        profile=None if image.mode == "LAB" else info.get("icc_profile"),
        colours=colours,
        cmyk=image.mode == "CMYK",
    )


def _samples(image: Any) -> Array:
    if image.mode in DEEP_MODES:
        return np.asarray(image)
    if image.mode == "LAB":
        bands = np.dstack([np.asarray(band) for band in image.split()])
        return lab_to_srgb(bands, (0, 128, 128), (100 / 255, 1, 1))
    return pillow_samples(image.convert(_UNMULTIPLIED[image.mode]) if image.mode in _UNMULTIPLIED else image)
