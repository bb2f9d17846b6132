"""What EXIF says, and the same tags in a TIFF."""

import re
import struct
from collections.abc import Iterator, Mapping

from PIL.ExifTags import GPSTAGS, IFD, TAGS, Base

from iqa_dask.images.inventory.directories import Directories, Tag
from iqa_dask.images.inventory.fields import Field, read_block, said
from iqa_dask.images.inventory.photoshop_fields import iptc_fields, resource_fields
from iqa_dask.images.inventory.xmp_fields import ABOUT_THE_ENCODING, xmp_fields

_EMBEDDED = {Base.XMLPacket: xmp_fields, Base.IPTCNAA: iptc_fields, Base.ImageResources: resource_fields}
_PADDING = 0xEA1C, 0xEA1D  # which Windows adds
_WINDOWS_TEXT = range(0x9C9B, 0x9CA0)
_ARRAY_SHAPE = re.compile(rb'\{"shape": \[[\d, ]*\]\}\0*')  # as tifffile describes every picture
_MAKERS_HEADERS = 0, 8, 12  # the lengths of what Canon, Olympus, and Sony or Panasonic put before their directory


def exif_fields(block: bytes) -> Iterator[Field]:
    """Yield what a block of EXIF says. Its second directory is the thumbnail's, and is left out."""
    directories = Directories(block.removeprefix(b"Exif\0\0"))
    if directories.first:
        yield from tag_fields(directories, directories.read(directories.first)[0])


def tag_fields(directories: Directories, main: Mapping[int, Tag]) -> Iterator[Field]:
    tags = dict(main)
    tags |= _directory_below(directories, tags, IFD.Exif)
    _directory_below(directories, tags, IFD.Interop)  # which only names the standard
    for number, tag in _directory_below(directories, tags, IFD.GPSInfo).items():
        if number:  # the first is a version
            name = GPSTAGS.get(number, f"GPS tag {number}")
            yield from said(name, str(tag.data[0]) if name == "GPSAltitudeRef" else tag.value)
    # Editors put the time of saving here. Old cameras and scanners have no other place for the capture time.
    is_saving_time = Base.DateTimeOriginal in tags or (Base.Software in tags and Base.Make not in tags)
    for number, tag in tags.items():
        name = TAGS.get(number, f"EXIF tag {number}")
        if number in _EMBEDDED:
            yield from read_block(name, bytes(tag.data), _EMBEDDED[Base(number)])
        elif name not in ABOUT_THE_ENCODING and not (number == Base.DateTime and is_saving_time):
            yield from said(name, _value_of(number, tag))


def _directory_below(directories: Directories, tags: dict[int, Tag], pointer: int) -> dict[int, Tag]:
    """Take a pointer out of the tags, and read the directory that it points to."""
    offset = int(tags.pop(pointer).numbers[0]) if pointer in tags else 0
    return directories.read(offset)[0] if offset else {}


def _value_of(number: int, tag: Tag) -> str | bytes:
    data = bytes(tag.data)
    if number in _PADDING or (number == Base.ImageDescription and _ARRAY_SHAPE.fullmatch(data)):
        return ""
    if number in _WINDOWS_TEXT:
        return data.decode("utf-16-le", "replace")
    if number == Base.UserComment and data[:8] in (b"ASCII\0\0\0", bytes(8)):
        return data[8:]
    if number == Base.MakerNote:
        return _without_offsets(data)
    return tag.value


def _without_offsets(note: bytes) -> bytes:
    """Blank the offsets in a maker's note, since a tagger rewrites them when it moves the note."""
    for start in _MAKERS_HEADERS:
        for order in "<>":
            count = struct.unpack_from(f"{order}H", note.ljust(start + 2), start)[0]
            table = note[start + 2 : start + 2 + 12 * count]
            if not count or len(table) < 12 * count:
                continue
            entries = list(struct.iter_unpack(f"{order}HHII", table))
            if all(1 <= kind <= 13 for _, kind, _, _ in entries):
                inline = [entry if _is_inline(*entry[1:3]) else entry[:3] for entry in entries]
                return note[:start] + repr(inline).encode() + note[start + 2 + len(table) :]
    return note


def _is_inline(kind: int, count: int) -> bool:
    return count * {1: 1, 2: 1, 6: 1, 7: 1, 3: 2, 8: 2, 5: 8, 10: 8, 12: 8}.get(kind, 4) <= 4
