"""Softness that only shows at full size, which neither model of `photo` can see in its small view."""

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.metrics.base import Score, UndefinedError
from iqa_dask.metrics.photo.pretrained import PHOTOGRAPH
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.sharpness import SOFT_BELOW, sharpness_of

SOFT = "soft"

_SMALLEST_SIDE = 1024  # the longer one. In a smaller picture, the models see such blur themselves.
_NO_CEILING_FROM = 50.0
_SAY_MORE = {"blurred", "shaken", "blank"}


def capped_by_sharpness(score: Score, poor_below: float, grey: Picture, longer_sides: Array) -> Score:
    """Lower the score of a soft photograph to below `poor_below`, and name that cause."""
    if longer_sides[0] < _SMALLEST_SIDE or score.label not in ("", PHOTOGRAPH):
        return score
    try:
        sharpness = sharpness_of(grey, longer_sides)
    except UndefinedError:
        return score
    ceiling = float(np.interp(sharpness, (0, SOFT_BELOW, _NO_CEILING_FROM), (poor_below / 2, poor_below, 100)))
    causes = [cause for cause in score.note.split(", ") if cause]
    if sharpness < SOFT_BELOW:
        is_gravest = ceiling < score.value and not _SAY_MORE.intersection(causes)
        causes.insert(0 if is_gravest else len(causes), SOFT)
    return score._replace(value=min(score.value, ceiling), note=", ".join(causes))
