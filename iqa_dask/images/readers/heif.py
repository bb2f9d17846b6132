"""HEIC and AVIF. Their decoders make a picture out of zeros without a word, so the coded data is checked first."""

import io
import struct
from collections.abc import Callable

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import coded_space
from iqa_dask.images.extras import extra_library
from iqa_dask.images.header import Header
from iqa_dask.images.readers.common import open_with_pillow
from iqa_dask.images.readers.heif_items import Items
from iqa_dask.images.refusals import damaged, unsupported, zeroed

_HEVC, _AV1 = b"hvc1", b"av01"
_OTHER_CODECS = {b"avc1": "H.264", b"vvc1": "H.266", b"j2k1": "JPEG 2000", b"jpeg": "JPEG", b"unci": "raw samples"}
# HEVC escapes its zeros. AV1 does not: flat pictures and screenshots were seen with runs of 11, never at the end.
_ZERO_RUNS = {_HEVC: bytes(8), _AV1: bytes(64)}
_ZERO_END = bytes(8)


def open_heic(data: bytes) -> Header:
    """Open a HEIC file. libheif turns the picture upright itself."""
    items = Items(data)
    codecs = set(items.kinds.values())
    if _HEVC not in codecs and (others := codecs & _OTHER_CODECS.keys()):
        raise unsupported(f"HEIF that holds {_OTHER_CODECS[min(others)]}")
    image = extra_library("heic", "HEIC").open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    header = Header(
        image.size[1],
        image.size[0],
        _checked(data, items, lambda shrink: np.array(image)[:, : image.size[0]]),
        peak=2 ** image.info["bit_depth"] - 1,
        premultiplied=image.premultiplied_alpha,
        several_frames=len(image) > 1,
    )
    _describe_colour(header, items, image.info.get("icc_profile"))
    return header


def open_avif(data: bytes) -> Header:
    items, header = Items(data), open_with_pillow(data, "Avif")
    if (depth := _av1_depth(items)) > 8:  # which Pillow would cut to 8 bits
        import imagecodecs

        header.peak = 2**depth - 1
        header.load = lambda shrink: np.asarray(imagecodecs.avif_decode(data, index=0, numthreads=1))
    header.load = _checked(data, items, header.load)
    _describe_colour(header, items, header.profile)
    return header


def _checked(data: bytes, items: Items, load: Callable[[float], Array]) -> Callable[[float], Array]:
    def checked_load(shrink: float) -> Array:
        for kind, start, end in items.extents():
            if kind not in _ZERO_RUNS:
                continue
            if end > len(data):
                raise damaged("it is cut off")
            if data.find(_ZERO_RUNS[kind], start, end) >= 0 or data.endswith(_ZERO_END, start, end):
                raise zeroed()
        return load(shrink)

    return checked_load


def _av1_depth(items: Items) -> int:
    flags = next((settings[2] for settings in items.properties(b"av1C")), 0)
    return {0x40: 10, 0x60: 12}.get(flags & 0x60, 8)


def _describe_colour(header: Header, items: Items, profile: bytes | None) -> None:
    """Set the header's colours. A profile comes before the codes, but none can describe high dynamic range."""
    header.profile = profile
    for colour in items.properties(b"colr"):
        kind = bytes(colour[:4])
        if kind in (b"prof", b"rICC"):
            header.profile = bytes(colour[4:])
        elif kind == b"nclx":
            header.colours = coded_space(*struct.unpack_from(">HH", colour, 4))
    if header.colours and header.colours.is_hdr:
        header.profile = None
