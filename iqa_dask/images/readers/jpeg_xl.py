"""JPEG XL."""

from contextlib import suppress

import imagecodecs

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import SRGB_PRIMARIES, ColourSpace, coded_curve
from iqa_dask.images.exif import exif_colours
from iqa_dask.images.header import Header
from iqa_dask.images.readers.boxes import box, boxes
from iqa_dask.images.readers.libjxl import ColourEncoding, decoding
from iqa_dask.images.refusals import unsupported

_RGB, _GREY, _BY_GAMMA = 0, 1, 65535
_LARGEST_EXIF = 1 << 17  # more than a JPEG can hold


def open_jpeg_xl(data: bytes) -> Header:
    def load(shrink: float) -> Array:
        with decoding(data) as decoder:
            return decoder.first_frame()

    with decoding(data) as decoder:
        info, encoding = decoder.info, decoder.encoding()
        header = Header(
            info.height,
            info.width,
            load,
            orientation=info.orientation,
            profile=None if encoding else decoder.profile(),
            colours=_colours(encoding) if encoding else None,
            premultiplied=bool(info.premultiplied),
            several_frames=bool(info.animated),
            notes=["ICC profile converted to sRGB"] if decoder.converts_to_srgb else [],
        )
    if header.profile and header.profile[16:20] == b"CMYK":
        raise unsupported("a JPEG XL in CMYK")
    if encoding and box(data, b"jbrd"):  # a repacked JPEG means what the JPEG meant
        header.colours = exif_colours(_exif(data)) or header.colours
    return header


def _colours(encoding: ColourEncoding) -> ColourSpace:
    if encoding.space not in (_RGB, _GREY):
        raise unsupported("a JPEG XL in an unknown colour space")
    primaries = (*encoding.primaries, *encoding.white) if encoding.space == _RGB else SRGB_PRIMARIES
    return ColourSpace(
        primaries, 1 / encoding.gamma if encoding.transfer == _BY_GAMMA else coded_curve(encoding.transfer)
    )


def _exif(data: bytes) -> bytes:
    """Find the EXIF, plain or compressed. Each form starts with four bytes that are not EXIF."""
    for kind, body in boxes(data):
        if kind == b"Exif":
            return bytes(body[4:])
        if kind == b"brob" and bytes(body[:4]) == b"Exif":
            with suppress(RuntimeError):
                return bytes(imagecodecs.brotli_decode(bytes(body[4:]), out=_LARGEST_EXIF)[4:])
    return b""
