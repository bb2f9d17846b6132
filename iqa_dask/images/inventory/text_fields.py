"""What plain text says: the comments of JPEG, GIF and PNM, and the keyed text of PNG."""

import re
from collections.abc import Iterator

from iqa_dask.images.inventory.exif_fields import exif_fields
from iqa_dask.images.inventory.fields import Field, said
from iqa_dask.images.inventory.photoshop_fields import iptc_fields
from iqa_dask.images.inventory.xmp_fields import xmp_fields

_ENCODERS_COMMENT = re.compile(
    rb"CREATOR: gd-jpeg v[\d.]+ \(using IJG JPEG v\d+\), [a-z =\d]+|Lav[cf][\d.]+|Created with (The )?GIMP( on a Mac)?"
    rb"|File written by Adobe Photoshop\S{0,3} [\d.]+|Optimized by JPEGmini[\w. ]*|Compressed by jpeg-recompress"
    rb"|Intel\(R\) [\w ,.\[\]]*JPEG[\w ,.\[\]]*|LEAD Technologies Inc\. V[\d.]+|AppleMark"
    rb"|Created by OpenJPEG version [\d.]+"
)
_KEYS_OF_ENCODING = re.compile(r"Software$|date:|png:|jpeg:|icc:|Thumb::|Raw profile type ic[cm]$")
_RAW_PROFILES = {"exif": exif_fields, "APP1": exif_fields, "iptc": iptc_fields, "8bim": iptc_fields, "xmp": xmp_fields}


def comment_fields(text: bytes) -> Iterator[Field]:
    if not _ENCODERS_COMMENT.fullmatch(text.strip(b"\0 \r\n")):
        yield from said("Comment", text)


def keyed_fields(key: str, text: bytes) -> Iterator[Field]:
    if key == "XML:com.adobe.xmp":
        yield from xmp_fields(text)
    elif read_profile := _RAW_PROFILES.get(key.partition("Raw profile type ")[2]):
        # ImageMagick, exiv2 and ExifTool write a line for its name, one for its length, and then hexadecimal.
        _name, _length, digits = text.decode().lstrip().split("\n", 2)
        yield from read_profile(bytes.fromhex("".join(digits.split())))
    elif key.lower() == "comment":
        yield from comment_fields(text)
    elif not _KEYS_OF_ENCODING.match(key):
        yield from said(key, text)
