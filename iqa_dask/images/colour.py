"""From a file's samples to opaque sRGB."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import converted_to_srgb
from iqa_dask.images.header import Header

_SPACES = {1: (b"GRAY", "gray"), 3: (b"RGB ", "rgb"), 4: (b"CMYK", "cmyk")}
_ROWS = 256  # at a time, so that a large scan needs no large temporaries


def full_range(samples: Array, peak: int) -> Array:
    """Scale samples of any depth as uint8 or uint16."""
    if peak in (0, np.iinfo(samples.dtype).max):
        return samples
    kind = np.uint8 if 255 % peak == 0 else np.uint16
    levels = np.rint(np.arange(peak + 1) * (np.iinfo(kind).max / peak)).astype(kind)
    return np.asarray(levels.take(samples, mode="clip"))


def split_alpha(samples: Array, header: Header) -> tuple[Array, Array | None]:
    has_alpha = samples.shape[2] in (2, 4) and not header.cmyk
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def opaque_srgb(samples: Array, header: Header) -> Array:
    """Convert samples to sRGB on white, and add what was done to the header's notes."""
    colour, alpha = split_alpha(samples, header)
    if alpha is not None and alpha.min() == np.iinfo(alpha.dtype).max:
        alpha = None
    if alpha is not None and header.premultiplied:
        peak = np.float32(np.iinfo(alpha.dtype).max)
        colour = np.rint(np.minimum(colour * (peak / np.maximum(alpha, 1)), peak)).astype(alpha.dtype)
    colour = _in_srgb(colour, header)
    if alpha is None:
        return colour
    header.notes.append("alpha composited on white")
    return _on_white(colour, alpha)


def lacks_profile(copy_notes: Iterable[str], reference_notes: Iterable[str]) -> bool:
    """Tell whether only the reference had colours to convert. The copy may have lost them, or been converted before."""
    copy, reference = (any("converted to sRGB" in note for note in notes) for notes in (copy_notes, reference_notes))
    return reference and not copy


def _in_srgb(colour: Array, header: Header) -> Array:
    if header.profile:
        differs = _differs_from_srgb(bytes(header.profile), colour.shape[2])
        if differs:
            header.notes.append("ICC profile converted to sRGB")
            return _converted(colour, bytes(header.profile))
        if differs is not None:
            return colour
        header.notes.append("unusable ICC profile ignored")
    if header.cmyk:
        header.notes.append("CMYK converted without a profile")
        return _from_ink(colour)
    if header.colours and header.colours.differs_from_srgb(colour.shape[2]):
        header.notes.append(header.colours.note)
        return converted_to_srgb(colour, header.colours)
    return colour


def _from_ink(colour: Array) -> Array:
    peak = np.iinfo(colour.dtype).max
    return (((~colour[..., :3]).astype(np.uint32) * ~colour[..., 3:] + peak // 2) // peak).astype(colour.dtype)


@lru_cache(maxsize=16)
def _differs_from_srgb(profile: bytes, channels: int) -> bool | None:
    """Judge a profile by its effect, since sRGB profiles come under many names. None if it cannot be applied."""
    if profile[16:20] != _SPACES[channels][0]:
        return None
    grid = (np.indices((6,) * channels).reshape(channels, 1, -1).transpose(1, 2, 0) * 51).astype(np.uint8)
    try:
        converted = _converted(grid, profile)
    except (RuntimeError, ValueError):
        return None
    return channels == 4 or bool(np.abs(converted.astype(int) - grid).max() > 2)


def _converted(colour: Array, profile: bytes) -> Array:
    import imagecodecs

    channels = colour.shape[2]
    converted = imagecodecs.cms_transform(
        np.ascontiguousarray(colour[..., 0] if channels == 1 else colour),
        profile,
        imagecodecs.cms_profile("srgb"),
        colorspace=_SPACES[channels][1],
        outcolorspace="rgb",
        planar=False,
        outplanar=False,
    )
    return np.asarray(converted[..., 1:2] if channels == 1 else converted)


def _on_white(colour: Array, alpha: Array) -> Array:
    peak, out = np.iinfo(colour.dtype).max, np.empty(colour.shape, colour.dtype)
    for top in range(0, len(colour), _ROWS):
        rows = slice(top, top + _ROWS)
        out[rows] = peak - ((~colour[rows]).astype(np.uint32) * alpha[rows] + peak // 2) // peak
    return out
