"""A hash of 256 bits that copies of a picture nearly share, of the kind that Meta published as PDQ.

Each bit is the sign of one of the 16 x 16 lowest cosine coefficients of the picture at 64 x 64. PDQ compares with their
median; with the sign, turning or flipping a picture only moves and inverts bits, so one hash stands for all eight.
"""

import numpy as np
from PIL import Image

from iqa_dask.arrays import Array
from iqa_dask.images.shrinking import box_shrink
from iqa_dask.metrics.picture import Picture

MAX_DISTANCE = 31  # bits by which a copy may differ
TURNS = range(8)
"""Of a turn's three bits, 1 flips left and right, 2 flips top and bottom, and 4 then swaps the axes."""
_SIDE = 64
_MIN_SIDE = 32
_MIN_STRENGTH = 1.0  # grey levels in those frequencies; below that, the signs are noise
_COSINES = np.cos(np.pi * np.arange(17)[:, None] * (np.arange(_SIDE) + 0.5) / _SIDE) * np.sqrt(2) / _SIDE
_IS_ODD = np.arange(1, 17) % 2 == 1


def perceptual_hash(picture: Picture) -> str:
    """Return the hash and then a byte with the picture's standard turn, in hexadecimal; or nothing if it has none."""
    small = box_shrink(picture)
    if min(small.shape) < _MIN_SIDE:
        return ""
    spectrum = coefficients(Image.fromarray(small.eight_bit.rgb))
    if np.linalg.norm(spectrum[1:, 1:]) < _MIN_STRENGTH:
        return ""
    return f"{np.packbits(bits_of(spectrum)).tobytes().hex()}{_standard_turn(spectrum):02x}"


def coefficients(image: Image.Image) -> Array:
    """Compute the 17 x 17 lowest cosine coefficients of the grey picture."""
    grey = np.asarray(image.convert("F").resize((_SIDE, _SIDE), Image.Resampling.BILINEAR))
    return np.asarray(_COSINES @ grey @ _COSINES.T)


def bits_of(spectrum: Array) -> Array:
    return spectrum[1:, 1:] > 0


def turned_bits(bits: Array, turn: int) -> Array:
    """Return the bits that the picture has after that turn. The last two axes are the hash's."""
    # A flip changes the sign of the odd frequencies along its axis.
    if turn & 1:
        bits = bits ^ _IS_ODD
    if turn & 2:
        bits = bits ^ _IS_ODD[:, None]
    return bits.swapaxes(-1, -2) if turn & 4 else bits


def turned_pixels(pixels: Array, turn: int) -> Array:
    flipped = pixels[:: -1 if turn & 2 else 1, :: -1 if turn & 1 else 1]
    return flipped.swapaxes(0, 1) if turn & 4 else flipped


def _standard_turn(spectrum: Array) -> int:
    """Find the turn after which the picture is brightest at the top left, and changes more across than down."""
    across, down = spectrum[0, 1], spectrum[1, 0]
    return int((across < 0) + 2 * (down < 0) + 4 * (abs(down) > abs(across)))
