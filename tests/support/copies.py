"""Copies as encoders make them, and with faults whose cause is known."""

import imagecodecs
import numpy as np
from PIL import Image
from scipy.ndimage import uniform_filter1d

from tests.support.pictures import as_bytes, blurred, compressed, encoded, noisy, scaled

SETTINGS = {"jpeg": (15, 40, 70, 90), "webp": (15, 40, 70, 90), "avif": (10, 30, 55, 80), "jxl": (15, 40, 70, 90)}
WIDE_GAMUTS = {  # the primaries, and the gamma
    "Display P3": ((0.680, 0.320, 0.265, 0.690, 0.150, 0.060), 2.2),
    "Adobe RGB": ((0.640, 0.330, 0.210, 0.710, 0.150, 0.060), 2.2),
    "ProPhoto": ((0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001), 1.8),
}


def encoded_as(pixels, codec, quality):
    if codec == "jxl":
        return imagecodecs.jpegxl_encode(pixels, level=quality, effort=5)
    return encoded(pixels, codec.upper(), quality=quality, **({"speed": 8} if codec == "avif" else {}))


def in_wide_gamut(pixels, space):
    """A master with that profile, and a copy of the same numbers without it."""
    primaries, gamma = WIDE_GAMUTS[space]
    with_luminance = [value for x, y in zip(primaries[::2], primaries[1::2], strict=True) for value in (x, y, 1)]
    profile = imagecodecs.cms_profile("rgb", whitepoint=(0.3127, 0.3290, 1), primaries=with_luminance, gamma=gamma)
    wide = imagecodecs.cms_transform(pixels, imagecodecs.cms_profile("srgb"), profile, colorspace="rgb")
    return encoded(wide, icc_profile=profile, compress_level=1), encoded(wide, "JPEG", quality=92)


def with_hole(pixels, share=0.25):
    (height, width), holed = pixels.shape[:2], pixels.copy()
    holed[height // 3 : height // 3 + round(share * height), width // 3 : width // 3 + round(share * width)] = 128
    return holed


def _moved(pixels, down, across):
    return np.pad(pixels, ((down, 0), (across, 0), (0, 0)), "edge")[: len(pixels), : pixels.shape[1]]


def _grey_below(pixels):
    return np.concatenate([pixels[: len(pixels) * 3 // 5], np.full_like(pixels[len(pixels) * 3 // 5 :], 128)])


FAULTS = {
    "blur": [
        lambda pixels: blurred(pixels, 1.2),
        lambda pixels: blurred(pixels, 3),
        lambda pixels: scaled(scaled(pixels, pixels.shape[1] // 3, len(pixels) // 3), *pixels.shape[1::-1]),
        lambda pixels: uniform_filter1d(pixels, 7, axis=1),
    ],
    "colour shift": [
        lambda pixels: pixels[..., ::-1],
        lambda pixels: as_bytes(pixels * (1.12, 1, 0.85)),
        lambda pixels: np.array(Image.fromarray(pixels).convert("L").convert("RGB")),
    ],
    "brightness shift": [
        lambda pixels: as_bytes(pixels * 0.7),
        lambda pixels: as_bytes(pixels + 30.0),
        lambda pixels: as_bytes(255 * (pixels / 255) ** 1.6),
        lambda pixels: as_bytes(16 + pixels * (219 / 255)),  # video's range, taken for the full one
    ],
    "damaged region": [with_hole, lambda pixels: with_hole(pixels, 0.1), _grey_below],
    "shifted": [lambda pixels: _moved(pixels, 0, 1), lambda pixels: _moved(pixels, 5, 9)],
    "flipped": [lambda pixels: pixels[::-1], lambda pixels: pixels[:, ::-1]],
    "lost rotation": [lambda pixels: pixels[::-1, ::-1]],
    "noise": [lambda pixels: noisy(pixels, 12), lambda pixels: noisy(pixels, 25)],
}


def faulty(pixels, spoil):
    """A pipeline's fault comes with its usual compression."""
    return compressed(np.ascontiguousarray(spoil(pixels)), 90)
