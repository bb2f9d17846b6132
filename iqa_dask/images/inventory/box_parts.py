"""The parts of JPEG XL and JPEG 2000, which are either a list of boxes or a bare codestream."""

import uuid
from collections.abc import Iterator
from functools import partial

from iqa_dask.images.inventory.exif_fields import exif_fields
from iqa_dask.images.inventory.fields import Field
from iqa_dask.images.inventory.parts import FieldReader, Part, metadata, picture, unless_padding
from iqa_dask.images.inventory.photoshop_fields import iptc_fields
from iqa_dask.images.inventory.text_fields import comment_fields
from iqa_dask.images.inventory.tiff_parts import FURTHER_CHANNEL
from iqa_dask.images.inventory.xmp_fields import xmp_fields
from iqa_dask.images.readers.boxes import boxes

_LARGEST_BOX = 1 << 24
_NAMES = {b"mpvd": "a video", b"moov": "a video", b"jhgm": "a gain map", b"jbrd": "what restores its JPEG"}
_BY_UUID: dict[bytes, tuple[str, FieldReader]] = {
    b"JpgTiffExif->JP2": ("EXIF", exif_fields),
    uuid.UUID("be7acfcb-97a9-42e8-9c71-999491e3afac").bytes: ("XMP", xmp_fields),
    uuid.UUID("33c7a4d2-b81d-4723-a0ba-f1a3e097ad38").bytes: ("IPTC", iptc_fields),
}
_START_OF_TILE, _COMMENT = b"\xff\x90", b"\xff\x64"
_COMPONENTS_AT = 40


def unknown_box(kind: bytes, body: memoryview) -> Iterator[Part]:
    name = _NAMES.get(kind, f"a box of its own ({kind.decode('latin-1')!a})")
    # Bytes that are no box at all are read as one, so its type is then content too.
    return unless_padding(name, body if kind in (b"free", b"skip") else kind + body)


def boxed_exif_fields(body: bytes) -> Iterator[Field]:
    """Read EXIF that starts with the offset of its first byte."""
    return exif_fields(body[4 + int.from_bytes(body[:4]) :])


def jpeg_xl_parts(data: bytes) -> Iterator[Part]:
    from iqa_dask.images.readers.libjxl import decoding

    with decoding(data) as decoder:
        undecoded = FURTHER_CHANNEL if decoder.info.extra_channels > bool(decoder.info.alpha_bits) else ""
    if data.startswith(b"\xff\x0a"):
        yield picture(data, undecoded)
        return
    readers = {b"Exif": ("EXIF", boxed_exif_fields), b"xml ": ("XMP", xmp_fields)}
    for kind, body in boxes(data):
        if kind in (b"jxlc", b"jxlp"):
            yield picture(body[4:] if kind == b"jxlp" else body, undecoded)
        elif kind in readers:
            yield metadata(readers[kind][0], body, readers[kind][1])
        elif kind == b"brob" and (inner := bytes(body[:4])) in readers:
            yield metadata(readers[inner][0], body[4:], partial(_compressed_fields, readers[inner][1]))
        elif kind not in (b"JXL ", b"ftyp", b"jxll", b"jxli"):
            yield from unknown_box(kind, body)


def jpeg_2000_parts(data: bytes) -> Iterator[Part]:
    if data.startswith(b"\xff\x4f"):
        yield from _codestream_parts(memoryview(data))
        return
    has_picture = False
    for kind, body in boxes(data):
        if kind == b"jp2c" and not has_picture:
            has_picture = True
            yield from _codestream_parts(body)
        elif kind == b"uuid" and (known := _BY_UUID.get(bytes(body[:16]))):
            yield metadata(known[0], body[16:], known[1])
        elif kind in (b"jP  ", b"ftyp", b"rreq", b"jp2h"):
            yield metadata(kind.decode(), body)
        else:
            yield from unknown_box(kind, body)


def _codestream_parts(stream: memoryview) -> Iterator[Part]:
    components = int.from_bytes(stream[_COMPONENTS_AT : _COMPONENTS_AT + 2])
    undecoded = "" if components in (1, 3) else FURTHER_CHANNEL
    position = 2
    while position < len(stream) and (marker := bytes(stream[position : position + 2])) != _START_OF_TILE:
        end = position + 2 + int.from_bytes(stream[position + 2 : position + 4])
        if marker == _COMMENT:
            yield metadata("comment", stream[position + 6 : end], comment_fields)
        else:
            yield picture(stream[position:end], undecoded)
        position = end
    yield picture(stream[position:], undecoded)


def _compressed_fields(read_fields: FieldReader, body: bytes) -> list[Field]:
    import imagecodecs

    return list(read_fields(bytes(imagecodecs.brotli_decode(body, out=_LARGEST_BOX))))
