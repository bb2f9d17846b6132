"""On a worker: which frames of a run show one view, and which of those is best.

A panorama's frames show other views, so they make no burst. A bracket shows one view, and is told by its exposure or by
frames that are each sharp in another part. In doubt no frame is outdone.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import cv2
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.audits.duplicates.cluster_tasks import as_records, read_unchanged
from iqa_dask.audits.duplicates.families import MemberVerdict
from iqa_dask.corpus.corpus import Reader
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.metrics.base import UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.sharpness import SMALLEST, Sharpness, bands_of, noise_energies
from iqa_dask.metrics.viewing import VIEW

_SIDE, _SHIFT = 48, 4  # of the outline by which views are compared, and how far it may have moved
_SAME_VIEW = 0.55
_REGIONS = 4  # each way
# Ratios of brightness. Automatic exposure drifts by up to half a stop, but not in even steps.
_BRACKET_SPAN, _BRACKET_STEP = 1.28, 1.07
_AUTO_BRACKET = "2"  # EXIF's ExposureMode
_CLEAR_POINTS, _EQUAL_POINTS = 6, 2  # of sharpness
_CLEAR_RATIO, _FOCUS_RATIO = 1.15, 1.6  # of detail
_IN_FOCUS = 50


@dataclass(frozen=True)
class _Frame:
    place: int
    score: float
    sharpness: float  # 0 where nothing can be judged
    outline: Array
    brightness: float
    bands: Array  # the energies of the middle and the coarse band, above the noise, by region
    settings: Mapping[str, str]

    @classmethod
    def of(cls, row: Mapping[str, Any], data: bytes | Array, rules: Rules) -> "_Frame":
        picture = Opened(data, rules).picture(VIEW)
        sharpness = 0.0
        with suppress(UndefinedError):
            sharpness = Sharpness().score(picture, picture).value
        grey = cv2.resize(picture.grey.plane.astype(np.float32), (_SIDE, _SIDE), interpolation=cv2.INTER_AREA)
        settings = dict(Inventory(data).fields) if isinstance(data, bytes) else {}
        bands = _regional_bands(picture.detail.grey)
        return cls(row["place"], row["score"] or 0, sharpness, _outline(grey), float(grey.mean()) + 4, bands, settings)

    def detail_over(self, other: "_Frame") -> Array:
        """Compare its fine detail with another frame's, in each region where both have contrast."""
        coarse = np.minimum(self.bands[1], other.bands[1])
        has_contrast = coarse > max(0.05 * coarse.max(), 0.5)
        ours, theirs = (one.bands[0][has_contrast] / one.bands[1][has_contrast] for one in (self, other))
        return np.asarray(ours / theirs) if has_contrast.any() else np.ones(1)


def compare_frames(reader: Reader, rules: Rules, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Give each frame its burst's best as `head`, and as `keeper` if that outdoes it. A lone one has no `why`."""
    series: list[list[_Frame]] = []
    for row in rows:
        frame = _Frame.of(row, read_unchanged(reader, row).data, rules)
        if series and _is_same_view(series[-1][0], frame):
            series[-1].append(frame)
        else:
            series.append([frame])
    return as_records(rows, [verdict for frames in series for verdict in _verdicts(frames)])


def _verdicts(frames: Sequence[_Frame]) -> Iterator[MemberVerdict]:
    best = _best_of(frames)
    if len(frames) < 2 or _is_exposure_bracket(frames) or _is_focus_bracket(frames, best):
        yield from (MemberVerdict(frame.place, frame.place, frame.place, "") for frame in frames)
        return
    outdone = [frame.place for frame in frames if _is_outdone(frame, best)]
    for frame in frames:
        figures = f"sharpness {frame.sharpness:.0f} against {best.sharpness:.0f}"
        if frame is not best:
            why = f"it is less sharp: {figures}" if frame.place in outdone else f"it is not clearly worse: {figures}"
        elif all(best.sharpness > other.sharpness + _EQUAL_POINTS for other in frames if other is not best):
            why = f"it is the sharpest: sharpness {best.sharpness:.0f}"
        else:
            why = "it has the best score of the sharpest frames"
        yield MemberVerdict(frame.place, best.place if frame.place in outdone else frame.place, best.place, why)


def _best_of(frames: Sequence[_Frame]) -> _Frame:
    """Choose by sharpness, and between equals by the score."""

    def rank(frame: _Frame) -> float:
        # Frames of one view also compare directly, which noise and halos mislead less.
        return frame.sharpness + 20 * float(np.log(frame.detail_over(frames[0])).mean())

    sharpest = max(map(rank, frames))
    return max((frame for frame in frames if rank(frame) >= sharpest - _EQUAL_POINTS), key=lambda frame: frame.score)


def _is_outdone(frame: _Frame, best: _Frame) -> bool:
    gains = best.detail_over(frame)
    is_sharper_somewhere = gains.min() < 1 / _FOCUS_RATIO and frame.sharpness >= _IN_FOCUS
    is_clear = best.sharpness >= frame.sharpness + _CLEAR_POINTS and np.quantile(gains, 0.75) > _CLEAR_RATIO
    return bool(is_clear and not is_sharper_somewhere)


def _is_exposure_bracket(frames: Sequence[_Frame]) -> bool:
    levels = np.sort([frame.brightness for frame in frames])
    return (
        any(frame.settings.get("ExposureMode") == _AUTO_BRACKET for frame in frames)
        or len({frame.settings.get("ExposureBiasValue") for frame in frames} - {None}) > 1
        or bool(levels[-1] > _BRACKET_SPAN * levels[0])
        or (len(levels) > 2 and bool((levels[1:] > _BRACKET_STEP * levels[:-1]).all()))
    )


def _is_focus_bracket(frames: Sequence[_Frame], best: _Frame) -> bool:
    distances = []
    with suppress(KeyError, ValueError):
        distances = [float(frame.settings["SubjectDistance"]) for frame in frames]
    steps = {np.sign(far - near) for near, far in pairwise(distances)}
    if len(distances) > 2 and steps in ({1}, {-1}):
        return True
    # A frame that is soft throughout has to win more of the picture, since noise can win a little of it.
    shares = ((frame, (frame.detail_over(best) > _FOCUS_RATIO).mean()) for frame in frames)
    return any(share > (0.12 if frame.sharpness >= _IN_FOCUS else 0.24) for frame, share in shares)


def _is_same_view(one: _Frame, other: _Frame) -> bool:
    middle = other.outline[_SHIFT:-_SHIFT, _SHIFT:-_SHIFT]
    return bool(cv2.matchTemplate(one.outline, middle, cv2.TM_CCORR_NORMED).max() > _SAME_VIEW)


def _outline(grey: Array) -> Array:
    """Keep the shapes, without the horizon and the sky's gradient, which a whole panorama shares."""
    shapes = cv2.GaussianBlur(grey, (0, 0), 0.8) - cv2.GaussianBlur(grey, (0, 0), 3)
    shapes -= shapes.mean(axis=1, keepdims=True)
    return np.asarray(shapes - shapes.mean(axis=0, keepdims=True))


def _regional_bands(grey: Picture) -> Array:
    if min(grey.shape) < SMALLEST:
        return np.zeros((2, _REGIONS, _REGIONS))
    energies, brightness = grey.derive(bands_of)
    noise = noise_energies(energies, brightness)
    means = [cv2.resize(band.mean(axis=0), (_REGIONS, _REGIONS), interpolation=cv2.INTER_AREA) for band in energies]
    # Never all of a band, since an even texture passes for noise.
    return np.array([np.maximum(means[band] - noise[band], means[band] / 4) + 1e-3 for band in (1, 2)])
