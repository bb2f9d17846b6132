"""JPEG, decoded strictly: libjpeg fills lost data with grey and only warns."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import simplejpeg

from iqa_dask.arrays import Array
from iqa_dask.images.header import Header, damaged
from iqa_dask.images.orientation import exif_orientation

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SEQUENTIAL, _LOSSLESS = (0xC0, 0xC1), (0xC3, 0xCB)
_JFIF, _EXIF, _ICC, _ADOBE, _SCAN, _END = 0xE0, 0xE1, 0xE2, 0xEE, 0xDA, 0xD9
_STRAY = re.compile(r"(\d+) extraneous bytes before marker 0xd9")


class Segment(NamedTuple):
    marker: int
    body: bytes
    end: int


def open_jpeg(data: bytes) -> Header:
    segments = list(_segments(data))
    frame = next((segment for segment in segments if segment.marker in _FRAMES), None)
    if frame is None or segments[-1].marker != _SCAN:
        raise damaged("it ends before the picture starts")
    bits, height, width, channels = struct.unpack_from(">BHHB", frame.body)

    def bodies(marker: int, signature: bytes) -> list[bytes]:
        return [s.body[len(signature) :] for s in segments if s.marker == marker and s.body.startswith(signature)]

    def load(shrink: float) -> Array:
        if bits != 8 or frame.marker in _LOSSLESS:
            return _unusual(data)
        least = {"min_height": int(height / shrink), "min_width": int(width / shrink)} if shrink >= 2 else {}
        options = {"colorspace": {1: "GRAY", 4: "CMYK"}.get(channels, "RGB"), **least}
        try:
            pixels: Array = simplejpeg.decode_jpeg(data, **options)
        except ValueError:
            pixels = _despite_warnings(_tidied(data, segments, frame.marker in _SEQUENTIAL), options)
            header.notes.append("harmless JPEG irregularity ignored")
        return ~pixels if channels == 4 else pixels  # Adobe stores CMYK inverted

    header = Header(
        height,
        width,
        load,
        orientation=exif_orientation(next(iter(bodies(_EXIF, b"Exif\0\0")), b"")),
        profile=b"".join(part[2:] for part in sorted(bodies(_ICC, b"ICC_PROFILE\0"))),
        peak=2**bits - 1,
        cmyk=channels == 4,
        several_frames=bool(bodies(_ICC, b"MPF\0")),
    )
    return header


def _segments(data: bytes) -> Iterator[Segment]:
    """Up to the first scan, stepping over stray bytes."""
    position = 2
    while found := _MARKER.search(data, position):
        position = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        yield Segment(found[0][1], data[found.end() + 2 : position], position)
        if found[0][1] == _SCAN:
            return


def _tidied(data: bytes, segments: list[Segment], sequential: bool) -> bytes:
    """Without what draws harmless warnings, since libjpeg reports only its first and could hide a real one."""
    tidy = [b"\xff\xd8"]
    for marker, body, _ in segments:
        if marker == _JFIF and body.startswith(b"JFIF\0"):
            body = b"JFIF\0\1\1\0\0\1\0\1\0\0"
        elif marker == _SCAN and sequential:
            body = body[:-3] + b"\0\x3f\0"
        elif marker >= _JFIF and not (marker == _ADOBE and body[11:12] <= b"\2"):
            continue
        tidy.append(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    rest = data[segments[-1].end :]
    end = rest.find(bytes([0xFF, _END]))
    if end < 0 and not sequential:
        raise damaged("it is cut off")
    return b"".join([*tidy, rest[:end] if end >= 0 else rest, bytes([0xFF, _END])])


def _despite_warnings(data: bytes, options: dict[str, object]) -> Array:
    try:
        return np.asarray(simplejpeg.decode_jpeg(data, **options))
    except ValueError as error:
        if "subsampling" in str(error):
            return _unusual(data)
        # Padding before the end is harmless, but left-over picture data means that decoding went astray.
        stray = _STRAY.search(str(error))
        if not stray or not _is_padding(data[-2 - int(stray[1]) : -2]):
            raise damaged(str(error).rpartition("): ")[2]) from None
    return np.asarray(simplejpeg.decode_jpeg(data, strict=False, **options))


def _is_padding(stray: bytes) -> bool:
    return not stray.strip(b"\0\xff ") or (len(stray) >= 4 and (len(set(stray)) == 1 or stray.isalpha()))


def _unusual(data: bytes) -> Array:
    """12-bit, lossless and oddly subsampled files, which simplejpeg does not read."""
    import imagecodecs

    if bytes([0xFF, _END]) not in data[list(_segments(data))[-1].end :]:
        raise damaged("it is cut off")
    return np.asarray(imagecodecs.jpeg8_decode(data))
