"""What XMP says, however its RDF is spelt."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from iqa_dask.images.inventory.fields import Field, said

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_SYNTAX = _RDF, "{http://www.w3.org/XML/1998/namespace}"
_LISTS = f"{_RDF}Bag", f"{_RDF}Seq", f"{_RDF}Alt"
_NUMBERS = re.compile(r"[-\d\s,./]+")
_PREFIXES = {
    "http://ns.adobe.com/tiff/1.0/": "",  # these three repeat EXIF's tags under their own names
    "http://ns.adobe.com/exif/1.0/": "",
    "http://cipa.jp/exif/1.0/": "",
    "http://ns.adobe.com/exif/1.0/aux/": "aux:",
    "http://ns.adobe.com/xap/1.0/": "xmp:",
    "http://ns.adobe.com/xap/1.0/mm/": "xmpMM:",
    "http://ns.adobe.com/xmp/note/": "xmpNote:",
    "http://ns.adobe.com/photoshop/1.0/": "photoshop:",
    "http://purl.org/dc/elements/1.1/": "dc:",
    "http://www.gimp.org/xmp/": "GIMP:",
}
ABOUT_THE_ENCODING = frozenset(
    """NewSubfileType SubfileType ImageWidth ImageLength BitsPerSample Compression PhotometricInterpretation FillOrder
    SamplesPerPixel RowsPerStrip PlanarConfiguration XResolution YResolution ResolutionUnit PageNumber WhitePoint
    PrimaryChromaticities YCbCrCoefficients YCbCrSubSampling YCbCrPositioning ReferenceBlackWhite MinSampleValue
    MaxSampleValue TileWidth TileLength
    JpegIFOffset JpegIFByteCount Software ProcessingSoftware ExifVersion FlashPixVersion FlashpixVersion
    ComponentsConfiguration CompressedBitsPerPixel ColorSpace Gamma ExifImageWidth ExifImageHeight PixelXDimension
    PixelYDimension InterColorProfile OffsetTime NativeDigest GPSVersionID
    xmp:CreatorTool xmp:ModifyDate xmp:MetadataDate xmp:Thumbnails xmpNote:HasExtendedXMP dc:format
    xmpMM:DocumentID xmpMM:InstanceID xmpMM:OriginalDocumentID xmpMM:DerivedFrom xmpMM:History
    photoshop:ColorMode photoshop:ICCProfile photoshop:LegacyIPTCDigest
    GIMP:API GIMP:Platform GIMP:TimeStamp GIMP:Version""".split()  # noqa: SIM905  (a name on each line would hide the list)
)
"""The fields of XMP and EXIF that any program writes anew when it saves a picture."""


def xmp_fields(packet: bytes) -> Iterator[Field]:
    root = ElementTree.fromstring(packet.strip(b"\0 \t\r\n"))
    (rdf,) = root.iter(f"{_RDF}RDF")
    for description in rdf:
        for name, values in _properties(description):
            if name not in ABOUT_THE_ENCODING:
                for value in values:
                    yield from said(name, value)


def _properties(element: Element) -> Iterator[tuple[str, list[str]]]:
    """Yield each property with its values, whether it is written as an attribute or as an element."""
    for name, value in element.attrib.items():
        if not name.startswith(_SYNTAX):
            yield _short_name(name), [value]
    for child in element:
        if child.tag == f"{_RDF}Description":
            yield from _properties(child)
        else:
            yield _short_name(child.tag), _values(child)


def _values(element: Element) -> list[str]:
    """List a property's values. A structure, such as a face with its name, is one value."""
    if len(element) == 1 and element[0].tag in _LISTS:
        values = [value for item in element[0] for value in _values(item)]
        is_ordered = element[0].tag == f"{_RDF}Seq"
        # The order of a sequence of numbers, such as a tone curve, is part of what it says.
        return [repr(values)] if len(values) > 1 and all(map(_NUMBERS.fullmatch, values)) and is_ordered else values
    text = element.get(f"{_RDF}resource") or (element.text or "").strip()
    members = sorted(_properties(element))
    return [repr([text, members]) if members else text]


def _short_name(name: str) -> str:
    namespace, _, local = name.removeprefix("{").rpartition("}")
    return _PREFIXES.get(namespace, namespace) + local
