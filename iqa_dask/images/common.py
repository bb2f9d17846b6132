"""WebP, AVIF, BMP, GIF, PNM and JPEG 2000, with headers read by Pillow."""

import io
import re
from importlib import import_module
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.header import Header, damaged
from iqa_dask.images.orientation import exif_orientation

_PLUGINS = {
    "WebP": "WebP",
    "AVIF": "Avif",
    "BMP": "Bmp",
    "GIF": "Gif",
    "PNM": "Ppm",
    "JPEG 2000": "Jpeg2K",
    "TIFF": "Tiff",
}
_GAP = rb"(?:\s|#[^\n]*\n)+"
_BINARY_PNM = re.compile(rb"P([56])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def open_common(data: bytes, kind: str) -> Header:
    if found := _BINARY_PNM.match(data):
        return _open_binary_pnm(data, found)
    # `Image.open` would apply Pillow's process-wide pixel limit, which refuses real panoramas.
    plugin = _PLUGINS[kind]
    image = getattr(import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")(io.BytesIO(data))
    header = Header(
        image.height,
        image.width,
        lambda shrink: _pixels(image),
        orientation=exif_orientation(image.info.get("exif", b"")),
        profile=image.info.get("icc_profile"),
        cmyk=image.mode == "CMYK",
        several_frames=getattr(image, "is_animated", False),
    )
    if kind == "JPEG 2000":
        _keep_depth(header, data)
    return header


def _pixels(image: Any) -> Array:
    if image.mode in ("I", "I;16"):
        return np.asarray(image).astype(np.uint16)
    if image.mode not in ("L", "RGB", "RGBA", "CMYK", "F") or "transparency" in image.info:
        image = image.convert("L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB")
    return np.asarray(image)


def _open_binary_pnm(data: bytes, found: re.Match[bytes]) -> Header:
    """Pillow would cut 16-bit colour to 8 bits."""
    kind, width, height, peak = map(int, found.groups())
    shape, sample = (height, width, 3 if kind == 6 else 1), np.dtype(">u2" if peak > 255 else "u1")

    def load(shrink: float) -> Array:
        count = height * width * shape[2]
        if found.end() + count * sample.itemsize > len(data) or not 0 < peak < 65536:
            raise damaged("it is cut off")
        return np.frombuffer(data, sample, count, found.end()).reshape(shape).astype(sample.newbyteorder("="))

    return Header(height, width, load, peak=peak)


def _keep_depth(header: Header, data: bytes) -> None:
    """JPEG 2000 through imagecodecs, for the same reason."""
    import imagecodecs

    start = data.index(b"\xff\x4f\xff\x51")
    header.peak = 2 ** ((data[start + 42] & 0x7F) + 1) - 1
    header.load = lambda shrink: np.asarray(imagecodecs.jpeg2k_decode(data))
    if (box := data.find(b"colr", 0, start)) > 0 and data[box + 4] in (2, 3):
        header.profile = data[box + 7 : box - 4 + int.from_bytes(data[box - 4 : box])]
