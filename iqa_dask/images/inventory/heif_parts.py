"""The parts of a HEIC or AVIF file, which are its items and the boxes beside them."""

from collections.abc import Iterator
from functools import partial

from iqa_dask.images.inventory.box_parts import boxed_exif_fields, unknown_box
from iqa_dask.images.inventory.fields import Field, said
from iqa_dask.images.inventory.parts import Part, extra, metadata, picture, unreferenced
from iqa_dask.images.inventory.xmp_fields import xmp_fields
from iqa_dask.images.readers.boxes import box, boxes
from iqa_dask.images.readers.heif_items import Items

TURN = "HEIF Orientation"
_ABOUT_ITEMS = b"hdlr", b"dinf", b"pitm", b"iloc", b"iinf", b"iref", b"iprp", b"idat"
_FOR_DECODING = b"hvcC", b"av1C", b"ispe", b"pixi", b"clap", b"pasp"
_ABOUT_COLOUR = b"colr", b"clli", b"mdcv"
_AUXILIARIES = {b"gainmap": "a gain map", b"depth": "a depth map", b"auxid:2": "a depth map"}
_ALPHA = b"auxiliary:alpha", b"auxid:1"


def heif_parts(data: bytes) -> Iterator[Part]:
    items, view = Items(data), memoryview(data)
    own = items.with_tiles(items.main)
    thumbnails = {tile for item in items.referring(b"thmb") for tile in items.with_tiles(item)}
    for item, content in items.contents().items():
        if item in own:
            yield picture(content)
            yield from _property_parts(items, item)
        elif item in thumbnails:
            yield metadata("thumbnail", content)
        else:
            yield _other_item(items, item, content)

    spans = [(start, end) for _, start, end in items.extents()]
    for kind, body in boxes(box(data, b"meta")[4:]):
        if kind not in _ABOUT_ITEMS:
            yield from unknown_box(kind, body)
    position = 0
    for kind, body in boxes(data):
        position += len(body) + (16 if data[position : position + 4] == b"\0\0\0\1" else 8)
        if kind == b"mdat":
            yield from unreferenced(view, spans, (position - len(body), position))
        elif kind not in (b"ftyp", b"meta"):
            yield from unknown_box(kind, body)


def _property_parts(items: Items, item: int) -> Iterator[Part]:
    for kind, body in items.properties_of(item):
        if kind in _FOR_DECODING:
            yield picture(body)
        elif kind in (b"irot", b"imir"):
            yield metadata("orientation", body, partial(_turn_fields, kind))
        elif kind in _ABOUT_COLOUR:
            yield metadata(kind.decode(), body)
        else:
            yield from unknown_box(kind, body)


def _other_item(items: Items, item: int, content: bytes) -> Part:
    if items.kinds.get(item) == b"Exif":
        return metadata("EXIF", content, boxed_exif_fields)
    if items.kinds.get(item) == b"mime" and b"rdf:RDF" in content:
        return metadata("XMP", content, xmp_fields)
    label = b"".join(body for kind, body in items.properties_of(item) if kind == b"auxC")
    if any(word in label for word in _ALPHA):  # which the decoder reads, and tells of unless it is opaque
        return picture(content)
    names = (name for word, name in _AUXILIARIES.items() if word in label)
    return extra(next(names, "an auxiliary image" if label else "more images or data"), content)


def _turn_fields(kind: bytes, body: bytes) -> Iterator[Field]:
    if (kind, body) != (b"irot", b"\0"):
        yield from said(TURN, (kind + body).hex())
