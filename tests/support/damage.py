"""Cuts files of every format, or zeroes a run of them, at seeded random places, and tallies what the decoder says.

`python -m tests.support.damage` prints the table of tests/inputs/damage.md.
"""

from collections import Counter

import imagecodecs
import numpy as np
from PIL import Image

from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from tests.support.pictures import crop, encoded
from tests.support.writers import dng, heic, psd, tiff

FORMATS = {
    "JPEG": ("jpg", lambda pixels: encoded(pixels, "JPEG", quality=90)),
    "JPEG, optimised": ("jpg", lambda pixels: encoded(pixels, "JPEG", quality=60, optimize=True)),
    "JPEG, with restarts": ("jpg", lambda pixels: encoded(pixels, "JPEG", quality=85, restart_marker_rows=1)),
    "JPEG, progressive": ("jpg", lambda pixels: encoded(pixels, "JPEG", quality=85, progressive=True)),
    "PNG": ("png", encoded),
    "HEIC": ("heic", lambda pixels: heic(pixels, quality=60)),
    "AVIF": ("avif", lambda pixels: encoded(pixels, "AVIF", quality=80, speed=9)),
    "JPEG 2000": ("jp2", lambda pixels: encoded(pixels, "JPEG2000", quality_layers=[8], irreversible=True)),
    "JPEG XL": ("jxl", lambda pixels: imagecodecs.jpegxl_encode(pixels, distance=1, effort=4)),
    "JPEG XL, lossless": ("jxl", lambda pixels: imagecodecs.jpegxl_encode(pixels, lossless=True, effort=3)),
    "TIFF, deflate": ("tif", lambda pixels: tiff(pixels, compression="zlib", rowsperstrip=32)),
    "TIFF, LZW": ("tif", lambda pixels: encoded(pixels, "TIFF", compression="tiff_lzw")),
    "TIFF, PackBits": ("tif", lambda pixels: tiff(pixels, compression="packbits", rowsperstrip=32)),
    "TIFF, JPEG": ("tif", lambda pixels: tiff(pixels, compression="jpeg", rowsperstrip=64)),
    "TIFF, fax": ("tif", lambda pixels: encoded(Image.fromarray(pixels).convert("1"), "TIFF", compression="group4")),
    "DNG, uncompressed": ("dng", dng),
    "DNG, lossless JPEG": ("dng", lambda pixels: dng(pixels, lossless_jpeg=True)),
    "PSD": ("psd", psd),
    "GIF": ("gif", lambda pixels: encoded(pixels, "GIF")),
    "WebP": ("webp", lambda pixels: encoded(pixels, "WEBP", quality=85)),
    "WebP, lossless": ("webp", lambda pixels: encoded(pixels, "WEBP", lossless=True, method=1)),
    "TIFF, uncompressed": ("tif", tiff),
    "PSD, uncompressed": ("psd", lambda pixels: psd(pixels, compression=0)),
    "BMP": ("bmp", lambda pixels: encoded(pixels, "BMP")),
    "PNM": ("ppm", lambda pixels: encoded(pixels, "PPM")),
}
SECTOR = 512


def cut(data, random):
    return data[: random.integers(len(data))]


def zeroed_to_the_end(data, random):
    return cut(data, random).ljust(len(data), b"\0")


def zeroed_sectors(data, random):
    return _zeroed(data, random, SECTOR * 2 ** random.integers(4))


def zeroed_briefly(data, random):
    return _zeroed(data, random, int(SECTOR ** random.random()))


FAULTS = {
    "cut": cut,
    "zeros to the end": zeroed_to_the_end,
    "zeroed sectors": zeroed_sectors,
    "a shorter run": zeroed_briefly,
}


def outcomes(name, fault, pictures, trials, seed=0):
    """How often the file was `damaged`, had `unchanged` pixels, was `missed`, or got another status."""
    (extension, write), random, tally = FORMATS[name], np.random.default_rng(seed), Counter()
    for number in range(pictures):
        data = bytes(write(crop(number, 256, 320)))
        whole = Opened(data, Rules()).pixels()
        for _ in range(trials):
            try:
                pixels = Opened(FAULTS[fault](data, random), Rules(max_pixels=10**7), f"a.{extension}").pixels()
                tally["unchanged" if np.array_equal(pixels, whole) else "missed"] += 1
            except RowError as error:
                tally[error.status] += 1
    return tally


def _zeroed(data, random, length):
    start = random.integers(len(data))
    return (data[:start] + bytes(length) + data[start + length :])[: len(data)]


if __name__ == "__main__":
    print("| Format |", " | ".join(FAULTS), "|")
    print("|---" * (1 + len(FAULTS)) + "|")
    for name in FORMATS:
        tallies = [outcomes(name, fault, pictures=6, trials=100, seed=1) for fault in FAULTS]
        shares = [f"{100 * tally['damaged'] // (tally.total() - tally['unchanged'])}%" for tally in tallies]
        print(f"| {name} |", " | ".join(shares), "|")
