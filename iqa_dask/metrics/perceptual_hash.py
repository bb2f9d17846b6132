"""A hash of 256 bits that copies of a picture nearly share, of the kind that Meta published as PDQ.

Each bit is the sign of one of the 16 x 16 lowest cosine coefficients of the picture at 64 x 64. PDQ compares with their
median; with the sign, turning or flipping a picture only moves and inverts bits, so one hash stands for all eight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from iqa_dask.arrays import Array, Shape
from iqa_dask.metrics.base import Info, Metric, Output, Parts, Score
from iqa_dask.metrics.picture import Picture

FARTHEST = 31  # bits by which a copy may differ
TURNS = range(8)
"""Of a turn's three bits, 1 flips left and right, 2 flips top and bottom, and 4 then swaps the axes."""
_SIDE, _SMALLEST, _BOXED_SIDE = 64, 32, 256
_FAINTEST = 1.0  # grey levels in those frequencies; below that, the signs are noise
_COSINES = np.cos(np.pi * np.arange(17)[:, None] * (np.arange(_SIDE) + 0.5) / _SIDE) * np.sqrt(2) / _SIDE
_IS_ODD = np.arange(1, 17) % 2 == 1


@dataclass(frozen=True)
class PerceptualHash(Metric):
    """Audits add it to their metrics, and results do not show it. Its label is the hash and a turn, in hexadecimal."""

    about = Info(
        "perceptual_hash",
        "How much a picture has in the frequencies that are hashed",
        "",
        range=(0, None),
        cost=1,
        needs_reference=False,
        view=_BOXED_SIDE**2,
        takes_any_view=True,
    )

    @property
    def outputs(self) -> tuple[Output, ...]:
        return Output("score", self.key, ()), Output("text", self.key, ()), Output("label", self.key, ())

    def halo(self, shape: Shape) -> int:
        return max(min(shape) // _BOXED_SIDE, 1)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        factor = self.halo(distorted.shape)
        return (distorted.downscaled(factor, mirror=True) if factor > 1 else Picture(distorted.own(distorted.pixels)),)

    def pool(self, *parts: Any) -> Score:
        if min(parts[0].shape) < _SMALLEST:
            return Score(0)
        found = coefficients(Image.fromarray(parts[0].eight_bit.rgb))
        strength = float(np.linalg.norm(found[1:, 1:]))
        if strength < _FAINTEST:
            return Score(strength)
        return Score(strength, label=f"{np.packbits(bits_of(found)).tobytes().hex()}{_standard_turn(found):02x}")


def coefficients(image: Image.Image) -> Array:
    grey = np.asarray(image.convert("F").resize((_SIDE, _SIDE), Image.Resampling.BILINEAR))
    return np.asarray(_COSINES @ grey @ _COSINES.T)


def bits_of(found: Array) -> Array:
    return found[1:, 1:] > 0


def turned_bits(bits: Array, turn: int) -> Array:
    """Of the picture after that turn. The last two axes are the hash's."""
    if turn & 1:
        bits = bits ^ _IS_ODD
    if turn & 2:
        bits = bits ^ _IS_ODD[:, None]
    return bits.swapaxes(-1, -2) if turn & 4 else bits


def turned_pixels(pixels: Array, turn: int) -> Array:
    flipped = pixels[:: -1 if turn & 2 else 1, :: -1 if turn & 1 else 1]
    return flipped.swapaxes(0, 1) if turn & 4 else flipped


def _standard_turn(found: Array) -> int:
    """The one after which the picture is brightest at the top left, and changes more across than down."""
    across, down = found[0, 1], found[1, 0]
    return int((across < 0) + 2 * (down < 0) + 4 * (abs(down) > abs(across)))
