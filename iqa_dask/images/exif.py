"""What EXIF says about pixels, read without trusting the rest of it."""

import struct
from contextlib import suppress

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import ADOBE_RGB, ColourSpace

_ORIENTATION, _EXIF_DIRECTORY, _COLOUR_SPACE, _INTEROPERABILITY_DIRECTORY, _INDEX = 274, 34665, 40961, 40965, 1
_UNCALIBRATED, _ADOBE = 0xFFFF, 2
_TEXT = 2
_FORMATS = {1: "B", 2: "3s", 3: "H", 7: "3s", 8: "H"}  # by a tag's type; any other is read as four bytes


def exif_orientation(exif: bytes) -> int:
    value = _value(exif, _ORIENTATION)
    return value if isinstance(value, int) and 1 <= value <= 8 else 1


def exif_colours(exif: bytes) -> ColourSpace | None:
    """Recognise Adobe RGB. A camera that is set to Adobe RGB embeds no profile, and says so in one of two ways."""
    space = _value(exif, _EXIF_DIRECTORY, _COLOUR_SPACE)
    if space == _UNCALIBRATED and _value(exif, _EXIF_DIRECTORY, _INTEROPERABILITY_DIRECTORY, _INDEX) == b"R03":
        return ADOBE_RGB
    return ADOBE_RGB if space == _ADOBE else None


def upright(pixels: Array, orientation: int) -> Array:
    turned = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return turned[::down, ::across]


def _value(exif: bytes, *path: int) -> int | bytes | None:
    """Read one tag. Each tag of the path but the last points to the directory that holds the next."""
    block = exif.removeprefix(b"Exif\0\0")
    order = "<" if block.startswith(b"II") else ">"
    value: int | bytes | None = int.from_bytes(block[4:8], "little" if order == "<" else "big")
    for tag in path:
        value = _in_directory(block, order, value, tag) if isinstance(value, int) else None
    return value


def _in_directory(block: bytes, order: str, directory: int, wanted: int) -> int | bytes | None:
    with suppress(struct.error):
        (count,) = struct.unpack_from(order + "H", block, directory)
        for at in range(directory + 2, directory + 2 + 12 * count, 12):
            tag, kind, length = struct.unpack_from(order + "HHI", block, at)
            if tag == wanted:
                is_elsewhere = kind == _TEXT and length > 4  # then this is where
                layout = "I" if is_elsewhere else _FORMATS.get(kind, "I")
                value: int | bytes = struct.unpack_from(order + layout, block, at + 8)[0]
                return value
    return None
