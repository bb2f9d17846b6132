"""WebP, BMP, GIF and PNM, which Pillow reads."""

import io
import re
from importlib import import_module
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.exif import exif_orientation
from iqa_dask.images.header import Header
from iqa_dask.images.refusals import damaged, unsupported

_GAP = rb"(?:\s|#[^\n]*\n)+"
_BINARY_PNM = re.compile(rb"P([56])" + (_GAP + rb"(\d+)") * 3 + rb"\s")
_JPEG_OR_PNG = b"\4\0\0\0", b"\5\0\0\0"


def open_webp(data: bytes) -> Header:
    return open_with_pillow(data, "WebP")


def open_gif(data: bytes) -> Header:
    return open_with_pillow(data, "Gif")


def open_bmp(data: bytes) -> Header:
    if data[14] >= 40 and data[30:34] in _JPEG_OR_PNG:
        raise unsupported("a BMP that wraps a JPEG or PNG")
    return open_with_pillow(data, "Bmp")


def open_dib(data: bytes) -> Header:
    """Open a BMP without its first 14 bytes."""
    from PIL.BmpImagePlugin import DibImageFile

    return header_of(DibImageFile(io.BytesIO(data)))


def open_pnm(data: bytes) -> Header:
    found = _BINARY_PNM.match(data)
    return _open_binary_pnm(data, found) if found else open_with_pillow(data, "Ppm")


def open_with_pillow(data: bytes, plugin: str) -> Header:
    return header_of(pillow_image(data, plugin))


def pillow_image(data: bytes, plugin: str) -> Any:
    """Open a file with one of Pillow's plug-ins, since `Image.open` has a process-wide limit that refuses real
    panoramas.
    """
    return getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(io.BytesIO(data))


def header_of(image: Any) -> Header:
    return Header(
        image.height,
        image.width,
        lambda shrink: pillow_samples(image),
        orientation=exif_orientation(image.info.get("exif", b"")),
        profile=image.info.get("icc_profile"),
        cmyk=image.mode == "CMYK",
        several_frames=getattr(image, "is_animated", False),
    )


def pillow_samples(image: Any) -> Array:
    if image.mode in ("I", "I;16"):
        return np.asarray(image).astype(np.uint16)
    if image.mode not in ("L", "RGB", "RGBA", "CMYK", "F") or "transparency" in image.info:
        image = image.convert("L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB")
    return np.asarray(image)


def _open_binary_pnm(data: bytes, found: re.Match[bytes]) -> Header:
    """Read a binary PNM ourselves, since Pillow would cut 16-bit colour to 8 bits."""
    kind, width, height, peak = map(int, found.groups())
    shape, sample = (height, width, 3 if kind == 6 else 1), np.dtype(">u2" if peak > 255 else "u1")

    def load(shrink: float) -> Array:
        count = height * width * shape[2]
        if found.end() + count * sample.itemsize > len(data) or not 0 < peak < 65536:
            raise damaged("it is cut off")
        return np.frombuffer(data, sample, count, found.end()).reshape(shape).astype(sample.newbyteorder("="))

    return Header(height, width, load, peak=peak)
