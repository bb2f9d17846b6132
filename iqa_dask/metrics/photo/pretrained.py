"""The model of `photo` on DINOv2-small: one pass of the frozen network gives the opinion, the faults and the kind."""

from functools import lru_cache

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Score
from iqa_dask.metrics.photo.faults import compression, noise
from iqa_dask.metrics.photo.handmade import view_of
from iqa_dask.metrics.photo.scene import Scene
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.viewing import SMALLEST_VIEW, backbone_pass
from iqa_dask.models import head
from iqa_dask.models.backbone.network import TAPS, WIDTH
from iqa_dask.models.file import Model

FAULTS = ("shaken", "blurred", "noisy", "too dark", "blown out", "heavily compressed")
"""A severity is 0 where one is absent, 1 where it is plain, and 2 at worst."""
PHOTOGRAPH = "photograph"
KINDS = (PHOTOGRAPH, "screenshot", "document", "graphic")
RECIPE = 1  # of the features; a head records which it was fitted to
_SHARES = np.array([0.005, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 0.995])
_TONES = 2 * len(_SHARES) + 7
FEATURE_COUNT = len(TAPS) * 3 * WIDTH + _TONES
WORTH_NAMING = 0.5  # in a photograph that is poor anyway
_SHAKEN, _BLURRED, _NOISY, _COMPRESSED = 0, 1, 2, 5
_WORTH_MEASURING, _PLAIN = 0.2, 1

_widened = lru_cache(maxsize=4)(lambda model: head.widened(model.arrays))


def check_model(model: Model) -> None:
    if model.arrays["backbone"].tolist() != RECIPE:
        raise UsageError("This photo model was trained on other features than this release has; upgrade iqa-dask.")
    head.check_head(model, FEATURE_COUNT, len(FAULTS), len(KINDS))


def features(decoded: Picture) -> Array:
    view, tokens = decoded.derive(backbone_pass)
    return np.concatenate([*map(_pooled, tokens), _tone(view)])


def emphasis() -> Array:
    """Each feature's weight: the class token counts most, and the spread of the patches least."""
    of_tokens = np.tile(np.repeat([2, 1, 3], WIDTH), len(TAPS))
    shares = np.concatenate([0.97 * of_tokens / of_tokens.sum(), [0.03 / _TONES] * _TONES])
    return np.asarray(np.sqrt(shares), np.float32)


def judged(model: Model, decoded: Picture) -> Score:
    if _is_blank(decoded):
        return Score(0.0, "blank", label=PHOTOGRAPH)  # such as a lens cap
    arrays = _widened(model)
    points = head.standardised(arrays, features(decoded)[None])
    kind = KINDS[head.linear_outputs(arrays["kinds"], points).argmax()]
    severities = as_one_blur(head.linear_outputs(arrays["faults"], points))
    if severities[0, _COMPRESSED] > _WORTH_MEASURING:  # shrinking hides some of JPEG's blocks from the network
        severities[0, _COMPRESSED] = max(severities[0, _COMPRESSED], compression(decoded.eight_bit))
    if WORTH_NAMING < severities[0, _NOISY] < _PLAIN:  # and fine noise among texture
        measured = noise(Scene(view_of(decoded.eight_bit)))
        severities[0, _NOISY] = np.clip(measured, severities[0, _NOISY], _PLAIN)
    if kind != PHOTOGRAPH:
        severities[:] = 0
    if 2 * decoded.plane.size < SMALLEST_VIEW:  # enlarging has blurred it
        severities[:, [_SHAKEN, _BLURRED]] = 0
    value = float(head.opinions(arrays, points, severities)[0])
    causes = [FAULTS[at] for at in np.argsort(-severities[0]) if severities[0, at] >= WORTH_NAMING]
    return Score(value, ", ".join(causes) if value < arrays["poor_below"] else "", label=kind)


def as_one_blur(severities: Array) -> Array:
    """Where it is unsure whether shake or focus is to blame, the regression gives each a part.

    The likelier gets all.
    """
    parts, combined = severities[:, [_SHAKEN, _BLURRED]], severities.copy()
    is_likelier = parts.argmax(axis=1)[:, None] == (0, 1)
    # Strong blur of one kind drives the other below zero, which is then only half believed.
    combined[:, [_SHAKEN, _BLURRED]] = is_likelier * np.maximum(parts, parts / 2).sum(axis=1, keepdims=True)
    return combined


def _is_blank(decoded: Picture) -> bool:
    """Judged coarsely, so that a sensor's noise does not count as content."""
    factor = max(round(min(decoded.shape) / 64), min(min(decoded.shape) // 4, 8), 1)
    coarse = decoded.downscaled(factor, mirror=True).pixels
    return all(np.ptp(coarse[..., channel]) < 8 for channel in range(coarse.shape[2]))


def _pooled(tokens: Array) -> Array:
    """The patches' mean, the logarithm of their deviation, and the class token."""
    mean = tokens[1:].mean(axis=0)
    centred = tokens[1:] - mean
    deviation = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    return np.concatenate([mean, np.log(deviation + 1e-3), tokens[0]])


def _tone(view: Array) -> Array:
    """The network was trained to ignore exposure, so that is given apart."""
    red, green, blue = np.moveaxis(view[::2, ::2], 2, 0).reshape(3, -1).astype(np.float32)
    luma = np.sort(0.299 * red + 0.587 * green + 0.114 * blue)
    darkest, brightest = np.minimum(np.minimum(red, green), blue), np.maximum(np.maximum(red, green), blue)
    levels = luma[(_SHARES * len(luma)).astype(int)]
    shares = [share.mean() for share in (luma < 16, luma < 48, luma > 224, darkest > 248, brightest > 250)]
    spreads = np.log([luma.std() + 1, (brightest - darkest).mean() + 1])
    return np.concatenate([levels / 255, np.log(levels + 8), shares, spreads], dtype=np.float32)
