"""Whether one picture is a crop of another, or the other with a border, or straightened.

Keypoints propose a shift, a turn and a scale. Under that, one picture must lie inside the other, and their fine detail
must agree nearly everywhere. Another shot of the scene fails there, since perspective and time move things.
"""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.metrics.picture import Picture

SIDE = 512  # the longer one, at which pictures are compared

_KEYPOINTS = 700
_MARGIN = 16  # ORB finds nothing this near an edge, so a picture is first extended by as much
_LEAST_INLIERS = 10
_SLACK = 0.012  # of the longer side, within which two edges are the same
_LEAST_TURN = 0.25  # degrees
_SMALLEST_SHARE, _SMALL_SHARE = 0.1, 0.45  # of the area
_BLOCK = 24
_SHARE_AGREEING = 0.98  # of the blocks

cv2.setNumThreads(0)  # Dask fills the cores


class Transform(StrEnum):
    """How a picture was made, as it goes before the other's name."""

    NONE = "a copy of"
    CROP = "a crop of"
    BORDER = "a bordered copy of"
    TURN = "a straightened copy of"


class Relation(NamedTuple):
    transform: Transform
    is_first_derived: bool


@dataclass(frozen=True, eq=False)
class View:
    grey: Array
    enlargement: float  # by which it was brought to `SIDE`, or 1

    @classmethod
    def of(cls, picture: Picture) -> "View":
        grey = cv2.cvtColor(picture.eight_bit.rgb, cv2.COLOR_RGB2GRAY)
        scale = SIDE / max(grey.shape)
        size = max(round(grey.shape[1] * scale), 1), max(round(grey.shape[0] * scale), 1)
        return cls(
            cv2.resize(grey, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC), max(scale, 1)
        )

    @cached_property
    def mirrored(self) -> "View":
        return View(np.ascontiguousarray(self.grey[:, ::-1]), self.enlargement)

    @cached_property
    def keypoints(self) -> tuple[Array, Any]:
        """Return the places of the keypoints, and their descriptors."""
        detector = cv2.ORB.create(_KEYPOINTS, nlevels=6, edgeThreshold=_MARGIN, fastThreshold=4)
        padded = np.pad(self.grey, _MARGIN // 2, mode="edge")
        points, descriptors = detector.detectAndCompute(padded, None)
        return np.array([point.pt for point in points], np.float32).reshape(-1, 2) - _MARGIN // 2, descriptors

    @property
    def corners(self) -> Array:
        return _corners(0, 0, *self.grey.shape)

    @cached_property
    def content(self) -> Array:
        """Return the corners of what lies inside any border of one colour."""
        has_rows, has_columns = (np.flatnonzero(self.grey.std(axis=axis) > 3) for axis in (1, 0))
        if not len(has_rows) or not len(has_columns):
            return self.corners
        return _corners(has_rows[0], has_columns[0], has_rows[-1] + 1, has_columns[-1] + 1)


def relation_of(first: View, second: View) -> Relation | None:
    """Say how one of two pictures was made from the other, or nothing if neither was."""
    if (forward := _proposed_transform(first, second)) is None:
        return None
    # The picture that shows more is warped onto the other.
    is_swapped = np.linalg.det(forward[:, :2]) * first.grey.size > second.grey.size
    inner, outer = (second, first) if is_swapped else (first, second)
    to_outer = cv2.invertAffineTransform(forward) if is_swapped else forward
    if _framing(inner, outer, to_outer, 3 * _SLACK) is None:
        return None
    to_outer = _refined(inner, outer, to_outer)
    if (relation := _framing(inner, outer, to_outer, _SLACK)) is None or not _details_agree(inner, outer, to_outer):
        return None
    return Relation(relation.transform, relation.is_first_derived != bool(is_swapped))


def _proposed_transform(first: View, second: View) -> Array | None:
    """Find the matrix that takes points of the first picture to the second."""
    (points, descriptors), (other_points, other_descriptors) = first.keypoints, second.keypoints
    if min(len(points), len(other_points)) < _LEAST_INLIERS:
        return None
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, other_descriptors, k=2)
    matches = [(best.queryIdx, best.trainIdx) for best, rival in nearest if best.distance < 0.85 * rival.distance]
    if len(matches) < _LEAST_INLIERS:
        return None
    ours, theirs = np.array(matches).T
    matrix, inliers = cv2.estimateAffinePartial2D(points[ours], other_points[theirs], maxIters=1000)
    if matrix is None or inliers.sum() < _LEAST_INLIERS:
        return None
    return np.asarray(matrix) if _SMALLEST_SHARE < np.linalg.det(matrix[:, :2]) < 1 / _SMALLEST_SHARE else None


def _framing(inner: View, outer: View, to_outer: Array, slack: float) -> Relation | None:
    """Name the transform by where the frames lie. Two that only overlap, as in a panorama, have none."""
    tolerance = slack * SIDE
    frame = _mapped(inner.corners, to_outer)
    degrees = np.degrees(np.arctan2(to_outer[1, 0], to_outer[0, 0]))
    is_turned = abs((degrees + 45) % 90 - 45) > _LEAST_TURN
    if is_turned and np.abs(frame.mean(axis=0) - outer.corners.mean(axis=0)).max() < tolerance:
        # Turning leaves empty corners in the copy, unless it was also cropped.
        return Relation(Transform.TURN, bool(_empty_corners(inner) >= _empty_corners(outer)))
    if not _lies_inside(_mapped(inner.content, to_outer), outer.corners, tolerance):
        is_cut_and_bordered = _lies_inside(outer.content, frame, tolerance) and not is_turned
        return Relation(Transform.CROP, False) if is_cut_and_bordered else None
    if is_turned:
        return Relation(Transform.TURN, True)
    if _lies_inside(outer.corners, frame, tolerance):
        return Relation(Transform.NONE, True)
    if _lies_inside(outer.content, frame, tolerance):
        return Relation(Transform.BORDER, False)
    return Relation(Transform.CROP, True)


def _refined(inner: View, outer: View, to_outer: Array) -> Array:
    """Improve a matrix to a fraction of a pixel, by where each block of one picture lies in the other."""
    ours, theirs, is_shared = _aligned(inner, outer, to_outer)
    points = cv2.goodFeaturesToTrack(ours, 200, 0.01, _BLOCK // 2, mask=is_shared)
    if points is None or len(points) < _LEAST_INLIERS:
        return to_outer
    moved, is_found, _ = cv2.calcOpticalFlowPyrLK(ours, theirs, points, None, maxLevel=1)
    before, after = (one[is_found.ravel() > 0, 0] for one in (points, moved))
    if len(before) < _LEAST_INLIERS:
        return to_outer
    matrix, _ = cv2.estimateAffinePartial2D(before, _mapped(after, to_outer), ransacReprojThreshold=1)
    return to_outer if matrix is None else np.asarray(matrix)


def _details_agree(inner: View, outer: View, to_outer: Array) -> bool:
    ours, theirs, is_shared = _aligned(inner, outer, to_outer)
    # Only detail that both pictures can have is compared.
    scale = np.linalg.det(to_outer[:, :2]) ** 0.5
    deviation = max(inner.enlargement, outer.enlargement / scale)
    first, second = (_band(grey.astype(np.float32), deviation) for grey in (ours, theirs))
    own, other, shared = (_block_means(one * two) for one, two in ((first, first), (second, second), (first, second)))
    energy = np.maximum(own, other)
    is_whole = _block_means(is_shared.astype(np.float32)) > 0.99
    if is_whole.sum() < _LEAST_INLIERS:
        return False
    # Compression takes faint detail away, so only plain detail has a say.
    has_detail = is_whole & (energy > max(0.05, min(3, 0.1 * np.quantile(energy[is_whole], 0.9))))
    correlations = (shared / np.sqrt(own * other + 1e-6))[has_detail]
    if len(correlations) < _LEAST_INLIERS // 2:
        return False
    # A shot with a longer lens is nearly a crop, so a small part must agree better.
    is_small_part = scale**2 * inner.grey.size < _SMALL_SHARE * _area(outer.content)
    least_median, agreeing = (0.98, 0.8) if is_small_part else (0.8, 0.6)
    return bool(np.median(correlations) > least_median and (correlations > agreeing).mean() >= _SHARE_AGREEING)


def _aligned(inner: View, outer: View, to_outer: Array) -> tuple[Array, Array, Array]:
    """Return both pictures in the inner one's frame, and a mask of what both show."""
    size = inner.grey.shape[::-1]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped = cv2.warpAffine(outer.grey, to_outer, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    is_shared = cv2.warpAffine(np.ones_like(outer.grey), to_outer, size, flags=flags)
    (left, top), _, (right, bottom), _ = inner.content.astype(int)
    is_shared[:top] = is_shared[bottom:] = is_shared[:, :left] = is_shared[:, right:] = 0
    return inner.grey, warped, cv2.erode(is_shared, np.ones((9, 9), np.uint8), borderValue=0)


def _empty_corners(view: View) -> int:
    """Count the corners that are plain black or white."""
    patches = (
        view.grey[rows, columns] for rows in (slice(3), slice(-3, None)) for columns in (slice(3), slice(-3, None))
    )
    return sum(patch.max() < 12 or patch.min() > 243 for patch in patches)


def _band(grey: Array, deviation: float) -> Array:
    return np.asarray(cv2.GaussianBlur(grey, (0, 0), deviation) - cv2.GaussianBlur(grey, (0, 0), 2 * deviation))


def _block_means(values: Array) -> Array:
    rows, columns = len(values) // _BLOCK, values.shape[1] // _BLOCK
    blocks = values[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    return np.asarray(blocks.mean(axis=(1, 3)))


def _corners(top: int, left: int, bottom: int, right: int) -> Array:
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float)


def _area(corners: Array) -> float:
    return float(np.prod(corners[2] - corners[0]))


def _mapped(points: Array, matrix: Array) -> Array:
    return np.asarray(points @ matrix[:, :2].T + matrix[:, 2], np.float32)


def _lies_inside(points: Array, frame: Array, tolerance: float) -> bool:
    """Tell whether points lie inside a frame that is upright, or nearly so."""
    return bool((points > frame.min(axis=0) - tolerance).all() and (points < frame.max(axis=0) + tolerance).all())
