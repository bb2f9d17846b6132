"""Colour that a file states by primaries and a curve, not by an ICC profile; and its conversion to sRGB.

High dynamic range gets one fixed tone mapping, so that a score never depends on a display or on the picture's own
peak. Diffuse white is 203 nits (ITU-R BT.2408). Light up to 0.6 of that is kept, and the rest rolls off towards white.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.refusals import unsupported

Primaries = tuple[float, ...]  # x and y of red, green, blue and white
Curve = str | float  # "sRGB", "PQ", "HLG", or the exponent that gives linear light

_D65, _C = (0.3127, 0.3290), (0.310, 0.316)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
_SMPTE = (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *_D65)
SRGB_PRIMARIES = (0.640, 0.330, 0.300, 0.600, 0.150, 0.060, *_D65)

# The codes of ITU-T H.273, where 2 is "unspecified" and 0 is what a careless writer leaves.
_PRIMARIES: dict[int, Primaries] = {
    **dict.fromkeys((0, 1, 2), SRGB_PRIMARIES),
    4: (0.670, 0.330, 0.210, 0.710, 0.140, 0.080, *_C),
    5: (0.640, 0.330, 0.290, 0.600, 0.150, 0.060, *_D65),
    6: _SMPTE,
    7: _SMPTE,
    8: (0.681, 0.319, 0.243, 0.692, 0.145, 0.049, *_C),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65),
    11: (*_P3, 0.314, 0.351),
    12: (*_P3, *_D65),
    22: (0.630, 0.340, 0.295, 0.605, 0.155, 0.077, *_D65),
}
# The curves of television cameras are shown as sRGB, as browsers show them.
_CURVES: dict[int, Curve] = {
    **dict.fromkeys((0, 1, 2, 6, 7, 11, 12, 13, 14, 15), "sRGB"),
    **{4: 2.2, 5: 2.8, 8: 1.0, 16: "PQ", 17: 2.6, 18: "HLG"},
}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_D50_XYZ = np.array([0.9642, 1, 0.8249])
_WHITE_NITS, _HLG_PEAK_NITS, _HLG_GAMMA, _KNEE = 203, 1000, 1.2, 0.6
_LIGHT_STEPS = 1 << 18
_PIXELS_PER_STEP = 1 << 16


class ColourSpace(NamedTuple):
    primaries: Primaries
    curve: Curve

    @property
    def is_hdr(self) -> bool:
        return self.curve in ("PQ", "HLG")

    def differs_from_srgb(self, channels: int) -> bool:
        has_other_primaries = not np.allclose(self.primaries, SRGB_PRIMARIES, rtol=0, atol=0.002)
        return self.curve != "sRGB" or (channels == 3 and has_other_primaries)

    @property
    def note(self) -> str:
        if self.is_hdr:
            return f"HDR ({self.curve}) tone-mapped to sRGB, with white at {_WHITE_NITS} nits"
        names = {_PRIMARIES[12]: "Display P3", _PRIMARIES[9]: "BT.2020", ADOBE_RGB.primaries: "Adobe RGB"}
        named = [name for known, name in names.items() if np.allclose(known, self.primaries, rtol=0, atol=0.002)]
        if named:
            return f"{named[0]} converted to sRGB"
        return (
            "stated primaries converted to sRGB"
            if self.curve == "sRGB"
            else f"gamma {self.curve:.3g} converted to sRGB"
        )


ADOBE_RGB = ColourSpace((0.640, 0.330, 0.210, 0.710, 0.150, 0.060, *_D65), 563 / 256)


def coded_space(primaries: int, transfer: int) -> ColourSpace:
    """Make the colour space from an nclx box or a cICP chunk."""
    if primaries not in _PRIMARIES:
        raise unsupported(f"in a colour space with the unknown primaries {primaries}")
    return ColourSpace(_PRIMARIES[primaries], coded_curve(transfer))


def coded_curve(transfer: int) -> Curve:
    if transfer not in _CURVES:
        raise unsupported(f"in a colour space with the unknown curve {transfer}")
    return _CURVES[transfer]


def converted_to_srgb(samples: Array, space: ColourSpace) -> Array:
    """Convert grey or RGB samples of uint8 or uint16."""
    channels = samples.shape[2]
    light_of = _light_table(space.curve, np.iinfo(samples.dtype).max)
    to_xyz = _to_xyz(space.primaries)
    matrix = _xyz_to_srgb(to_xyz.sum(axis=1)) @ to_xyz if channels == 3 else np.eye(1)
    luminance = to_xyz[1] if channels == 3 else np.ones(1)
    pixels = samples.reshape(-1, channels)
    converted = np.empty_like(pixels)
    for start in range(0, len(pixels), _PIXELS_PER_STEP):
        part = slice(start, start + _PIXELS_PER_STEP)
        light = light_of[pixels[part]]
        if space.curve == "HLG":  # from the scene's light to the display's (ITU-R BT.2100)
            light *= _HLG_PEAK_NITS / _WHITE_NITS * (light @ luminance)[:, None] ** (_HLG_GAMMA - 1)
        light = light @ matrix.T
        converted[part] = _encoded(_rolled_off(light) if space.is_hdr else light, samples.dtype)
    return converted.reshape(samples.shape)


def lab_to_srgb(lab: Array, offsets: tuple[float, ...], steps: tuple[float, ...]) -> Array:
    """Convert CIE L*a*b* under D50, whose values are `(lab - offsets) * steps`, to sRGB as uint16."""
    pixels, matrix = lab.reshape(-1, 3), _xyz_to_srgb(_D50_XYZ)
    converted = np.empty(pixels.shape, np.uint16)
    for start in range(0, len(pixels), _PIXELS_PER_STEP):
        part = slice(start, start + _PIXELS_PER_STEP)
        lightness, a, b = ((pixels[part] - np.array(offsets, float)) * steps).T
        y = (lightness + 16) / 116
        roots = np.stack([y + a / 500, y, y - b / 200], axis=1)
        xyz = np.where(roots > 6 / 29, roots**3, 3 * (6 / 29) ** 2 * (roots - 4 / 29)) * _D50_XYZ
        converted[part] = _encoded(xyz @ matrix.T, converted.dtype)
    return converted.reshape(lab.shape)


def _rolled_off(light: Array) -> Array:
    """Compress the highlights. The three channels are scaled alike, which keeps the hue."""
    brightest = np.maximum(light.max(axis=1, keepdims=True), _KNEE)
    excess, room = brightest - _KNEE, 1 - _KNEE
    return np.asarray(light * (_KNEE + room * excess / (excess + room)) / brightest)


def _encoded(light: Array, kind: np.dtype[np.unsignedinteger]) -> Array:
    return np.asarray(_srgb_table(kind)[np.rint(light.clip(0, 1) * _LIGHT_STEPS).astype(np.int32)])


@cache
def _srgb_table(kind: np.dtype[np.unsignedinteger]) -> Array:
    light = np.linspace(0, 1, _LIGHT_STEPS + 1)
    signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.asarray(np.rint(signal * np.iinfo(kind).max), kind)


@lru_cache(maxsize=16)
def _light_table(curve: Curve, peak: int) -> Array:
    signal = np.linspace(0, 1, peak + 1)
    if curve == "sRGB":
        return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)
    if curve == "PQ":  # SMPTE ST 2084
        root = signal ** (32 / 2523)
        share = (np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)) ** (8192 / 1305)
        return np.asarray(share * 10_000 / _WHITE_NITS)
    if curve == "HLG":
        return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return np.asarray(signal ** float(curve))


def _to_xyz(primaries: Primaries) -> Array:
    x, y = np.reshape(primaries, (4, 2)).T
    xyz = np.array([x, y, 1 - x - y])
    return np.asarray(xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3] / y[3]))


def _xyz_to_srgb(white: Array) -> Array:
    """Build the matrix, with `white` adapted to sRGB's."""
    srgb = _to_xyz(SRGB_PRIMARIES)
    gains = (_BRADFORD @ srgb.sum(axis=1)) / (_BRADFORD @ white)
    return np.asarray(np.linalg.inv(_BRADFORD @ srgb) @ np.diag(gains) @ _BRADFORD)
