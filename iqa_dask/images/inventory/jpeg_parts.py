"""The parts of a JPEG."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.inventory.exif_fields import exif_fields
from iqa_dask.images.inventory.parts import TRAILER, FieldReader, Part, extra, metadata, picture, unless_padding
from iqa_dask.images.inventory.photoshop_fields import resource_fields
from iqa_dask.images.inventory.text_fields import comment_fields
from iqa_dask.images.inventory.xmp_fields import xmp_fields
from iqa_dask.images.readers import jpeg_segments as jpeg

_APPLICATIONS, _COMMENT = range(0xE0, 0xF0), 0xFE
_RESTARTS = 0xD0, 0xD7
_EXTENDED_XMP, _RESOURCES = b"http://ns.adobe.com/xmp/extension/\0", b"Photoshop 3.0\0"
_BLOCKS: dict[bytes, tuple[str, FieldReader | None]] = {
    b"Exif\0\0": ("EXIF", exif_fields),
    b"http://ns.adobe.com/xap/1.0/\0": ("XMP", xmp_fields),
    _EXTENDED_XMP: ("extended XMP", xmp_fields),
    _RESOURCES: ("IPTC", resource_fields),
    b"ICC_PROFILE\0": ("ICC profile", None),
    b"JFIF\0": ("JFIF", None),
    b"JFXX\0": ("thumbnail", None),
    b"MPF\0": ("MPF", None),  # an index of the pictures after this one, which count as data after it
}
# These go on over several segments, each with a header of this length after its signature.
_CONTINUED = {_EXTENDED_XMP: 40, _RESOURCES: 0}
_QUALITY_ALONE = b"Ducky\0\1\0\4", 15  # how Photoshop's Save for Web starts a segment without a caption, and its size


def jpeg_parts(data: bytes) -> Iterator[Part]:
    continued: dict[bytes, list[bytes]] = defaultdict(list)
    for part, signature in _in_order(data):
        if signature in _CONTINUED:
            continued[signature].append(bytes(part.data[_CONTINUED[signature] :]))
        else:
            yield part
    for signature, pieces in continued.items():
        name, read_fields = _BLOCKS[signature]
        yield metadata(name, b"".join(pieces), read_fields)


def _in_order(data: bytes) -> Iterator[tuple[Part, bytes]]:
    """Yield each segment and scan as a part, with the signature of a known block of metadata."""
    view, position = memoryview(data), len(jpeg.START_BYTES)
    markers = _markers(data)
    while position < len(data):
        last = None
        for last in jpeg.segments_from(data, position):
            yield from ((part, b"") for part in unless_padding("stray data", last.skipped))
            yield _part_of(last)
            position = last.end
        if last is None or last.marker != jpeg.SCAN:
            break
        # The coded data runs to the next marker, or to the end of a file that is cut off.
        following = np.searchsorted(markers, position)
        end = int(markers[following]) if following < len(markers) else len(data)
        yield picture(view[position:end]), b""
        position = end
    yield from ((part, b"") for part in unless_padding(TRAILER, view[position:]))


def _markers(data: bytes) -> Array:
    """Find every marker that would end a scan. NumPy does that several times faster than a regular expression."""
    values = np.frombuffer(data, np.uint8)
    starts = np.flatnonzero(values[:-1] == 0xFF)
    codes = values[starts + 1]
    is_restart = (codes >= _RESTARTS[0]) & (codes <= _RESTARTS[1])
    return starts[(codes >= 0xC0) & (codes < 0xFF) & ~is_restart]


def _part_of(segment: jpeg.Segment) -> tuple[Part, bytes]:
    marker, body = segment.marker, segment.body
    if marker == _COMMENT:
        return metadata("comment", body, comment_fields), b""
    if marker not in _APPLICATIONS or (marker == jpeg.ADOBE and body.startswith(b"Adobe")):
        return picture(bytes([marker]) + body), b""
    for signature, (name, read_fields) in _BLOCKS.items():
        if body.startswith(signature):
            return metadata(name, body.removeprefix(signature), read_fields), signature
    if (body[:9], len(body)) == _QUALITY_ALONE or not body.strip(b"\0"):
        return metadata("encoder's settings", body), b""
    return extra(f"a maker's data (APP{marker - _APPLICATIONS.start})", body), b""
