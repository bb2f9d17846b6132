"""The parts of PNG and WebP, which are lists of chunks."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial

from iqa_dask.images.inventory.exif_fields import exif_fields
from iqa_dask.images.inventory.fields import Field
from iqa_dask.images.inventory.parts import TRAILER, Part, extra, metadata, picture, unless_padding
from iqa_dask.images.inventory.text_fields import keyed_fields
from iqa_dask.images.inventory.xmp_fields import xmp_fields

MORE_FRAMES = "more frames"
_LARGEST_TEXT = 1 << 24
_PNG_PICTURE = b"IHDR", b"PLTE", b"tRNS", b"IDAT"
_PNG_FRAMES = b"acTL", b"fcTL", b"fdAT"
_PNG_TEXT = b"tEXt", b"zTXt", b"iTXt"
_PNG_ENCODING = b"IEND cHRM gAMA iCCP sRGB cICP sBIT bKGD hIST pHYs sPLT tIME iDOT vpAg caNv".split()


def png_parts(data: bytes) -> Iterator[Part]:
    view, position, kind = memoryview(data), 8, b""
    while kind != b"IEND" and position + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, position)
        body = view[position + 8 : position + 8 + size]
        position += 12 + size
        name = kind.decode("latin-1")
        if kind in _PNG_PICTURE:
            yield picture(body)
        elif kind in _PNG_FRAMES:
            yield extra(MORE_FRAMES, body)
        elif kind == b"eXIf":
            yield metadata("EXIF", body, exif_fields)
        elif kind in _PNG_TEXT:
            yield metadata("text", body, partial(_text_fields, kind))
        elif kind in _PNG_ENCODING:
            yield metadata(name, body)
        else:
            yield extra(f"a chunk of its own ({name!a})", body)
    yield from unless_padding(TRAILER, view[position:])


def riff_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the type and body of each chunk, and then what follows them under an empty type."""
    view, position = memoryview(data), 12
    end = min(8 + int.from_bytes(data[4:8], "little"), len(data))
    while position + 8 <= end:
        kind, size = struct.unpack_from("<4sI", data, position)
        yield kind, view[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    yield b"", view[position:]


def webp_parts(data: bytes) -> Iterator[Part]:
    for kind, body in riff_chunks(data):
        name = kind.decode("latin-1")
        if kind in (b"VP8 ", b"VP8L", b"ALPH"):
            yield picture(body)
        elif kind in (b"ANIM", b"ANMF"):
            yield picture(body, MORE_FRAMES)
        elif kind == b"EXIF":
            yield metadata("EXIF", body, exif_fields)
        elif kind == b"XMP ":
            yield metadata("XMP", body, xmp_fields)
        elif kind in (b"VP8X", b"ICCP"):
            yield metadata(name, body)
        elif kind:
            yield extra(f"a chunk of its own ({name!a})", body)
        else:
            yield from unless_padding(TRAILER, body)


def _text_fields(kind: bytes, body: bytes) -> Iterator[Field]:
    key, _, text = body.partition(b"\0")
    if kind == b"zTXt":
        text = _inflated(text[1:])
    elif kind == b"iTXt":
        is_compressed = text[0]
        _language, _translated_key, text = text[2:].split(b"\0", 2)
        text = _inflated(text) if is_compressed else text
    return keyed_fields(key.decode("latin-1"), text)


def _inflated(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    text = inflater.decompress(data, _LARGEST_TEXT)
    if not inflater.eof:
        raise ValueError("it is too long, or cut off")
    return text
