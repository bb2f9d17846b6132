"""Files in the formats that Pillow does not write."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import tifffile
from PIL import Image

BLACK, WHITE = 256, 16383


def tiff(array, **options):
    tifffile.imwrite(out := io.BytesIO(), array, **options)
    return out.getvalue()


def heic(array, quality=95, **options):
    pillow_heif.from_pillow(Image.fromarray(array)).save(out := io.BytesIO(), quality=quality, chroma=444, **options)
    return out.getvalue()


def linear(pixels):
    signal = pixels / 255
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def dng(pixels, gain=1.0, tags=(), main_tags=(), lossless_jpeg=False):
    """A red thumbnail first, and behind it the picture as an RGGB sensor whose colours are sRGB's would see it."""
    light = linear(pixels) * gain
    rows, columns = np.indices(light.shape[:2])
    sensor = np.rint(BLACK + light[rows, columns, rows % 2 + columns % 2] * (WHITE - BLACK)).astype(np.uint16)
    from_xyz = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
    main = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test"),
        (271, "s", 0, "Test"),
        (50721, "2i", 9, [part for value in from_xyz for part in (value, 10000)]),
        (50778, "H", 1, 21),
        (50728, "2I", 3, (1, 1) * 3),
        *main_tags,
    ]
    layout = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50714, "H", 1, BLACK), (50717, "H", 1, WHITE)]
    options = {"photometric": 32803, "extratags": [*layout, *tags], "metadata": None}
    with tifffile.TiffWriter(out := io.BytesIO()) as file:
        file.write(np.full((24, 32, 3), (255, 0, 0), np.uint8), subfiletype=1, subifds=1, extratags=main, metadata=None)
        if lossless_jpeg:
            strip = bytes(imagecodecs.jpeg8_encode(sensor, lossless=True, bitspersample=16))
            options |= {"compression": 7, "rowsperstrip": len(sensor), "bitspersample": 16}
            file.write(iter([strip]), shape=sensor.shape, dtype=sensor.dtype, **options)
        else:
            file.write(sensor, **options)
    return out.getvalue()


def psd(samples, mode=3, compression=1, version=1, resources=(), palette=b""):
    planes = np.moveaxis(np.atleast_3d(samples), 2, 0)
    head = b"8BPS" + struct.pack(">H6xHIIHH", version, *planes.shape, 8 * planes.itemsize, mode)
    blocks = b"".join(
        b"8BIM" + struct.pack(">H2xI", number, len(body)) + body + bytes(len(body) % 2) for number, body in resources
    )
    stored = np.diff(planes, axis=2, prepend=planes.dtype.type(0)) if compression == 3 else planes
    rows = [row.astype(row.dtype.newbyteorder(">")).tobytes() for plane in stored for row in plane]
    if compression == 1:
        rows = [bytes(imagecodecs.packbits_encode(row)) for row in rows]
        rows.insert(0, b"".join(len(row).to_bytes(2 * version) for row in rows))
    body = zlib.compress(b"".join(rows)) if compression > 1 else b"".join(rows)
    sections = b"".join(len(section).to_bytes(4) + section for section in (palette, blocks))
    return head + sections + bytes(4 * version) + compression.to_bytes(2) + body


def with_chunk(png, kind, body):
    """Placed straight after the header."""
    return png[:33] + len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4) + png[33:]
