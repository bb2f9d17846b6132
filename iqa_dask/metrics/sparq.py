"""Sparse representation-based quality. Equation numbers are the paper's."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.kernels.ksvd import ksvd
from iqa_dask.kernels.omp import Codes, Dictionary
from iqa_dask.kernels.patches import centred_patches, code_products, patch_entropy
from iqa_dask.metrics.base import Info, Metric, Parts, Score, UndefinedError
from iqa_dask.metrics.picture import Picture, viewing_factor

SIDE, ATOMS, SPARSITY, TRAINING_PATCHES, ITERATIONS, C = 11, 242, 12, 3000, 10, 0.01
_AT_ONCE = 4096  # patches in memory


class Prepared(NamedTuple):
    dictionary: Dictionary
    positions: Array
    codes: Codes


@dataclass(frozen=True)
class Sparq(Metric):
    symmetric: bool = False
    salient: float = 0.15
    scale: int | None = None
    seed: int = 0

    about = Info(
        "sparq",
        "Agreement of sparse codes over the reference's own dictionary, at the viewing scale",
        "Guha, Nezhadarya and Ward (2014)",
        range=(0, 1),
        cost=130,
        smallest=SIDE,
        costly_reference=True,
    )

    def __post_init__(self) -> None:
        self.require_option("salient", 0 < self.salient <= 1, "a share above 0 and at most 1")
        self.require_whole("scale", 1, 1024)
        self.require_whole("seed", 0)

    def check(self, shape: Shape) -> None:
        self.require(shape, (SIDE - 1) * (self.scale or 1) + 1)

    def halo(self, shape: Shape) -> int:
        return viewing_factor(shape, self.scale)

    def measure(self, reference: Picture, distorted: Picture, context: None) -> Parts:
        factor = viewing_factor(reference.shape, self.scale)  # (12)
        return reference.grey.downscaled(factor, mirror=True), distorted.grey.downscaled(factor, mirror=True)

    def pool(self, *parts: Any) -> Score:
        reference, distorted = parts
        if not reference.derive(_prepare, self).codes.weights.any():
            raise UndefinedError("sparq is undefined because the reference is flat, with no structure to learn.")
        directions = [(reference, distorted), (distorted, reference)][: 1 + self.symmetric]
        return Score(float(np.mean([self._one_way(*pair) for pair in directions])))

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        """Over every second patch, salient or not, so that damage shows wherever it is."""
        views = self.measure(reference, distorted, None)
        rows, columns = (side - SIDE + 1 for side in views[0].shape)
        grid = np.arange(rows * columns).reshape(rows, columns)[::2, ::2]
        dictionary = views[0].derive(_prepare, self).dictionary
        codes, copy_codes = (_code(view, grid.reshape(-1), dictionary) for view in views)
        loss = _patch_quality(codes, codes) - _patch_quality(codes, copy_codes)
        return np.pad(loss.reshape(grid.shape), (2, 3), "edge")

    def _one_way(self, reference: Picture, distorted: Picture) -> float:
        dictionary, positions, codes = reference.derive(_prepare, self)
        return float(_patch_quality(codes, _code(distorted, positions, dictionary)).mean())  # (11)


def _prepare(view: Picture, metric: Sparq) -> Prepared:
    random = np.random.RandomState(metric.seed)  # the generator whose stream NumPy keeps fixed
    dictionary = ksvd(_training_patches(view, random), ATOMS, SPARSITY, ITERATIONS, random)  # (1)
    positions = _salient_positions(view, metric.salient)
    return Prepared(dictionary, positions, _code(view, positions, dictionary))


def _training_patches(view: Picture, random: np.random.RandomState) -> Array:
    order = random.permutation((view.shape[0] - SIDE + 1) * (view.shape[1] - SIDE + 1))
    found = np.empty((0, SIDE * SIDE), np.float32)
    for start in range(0, len(order), _AT_ONCE):
        patches = centred_patches(view.plane, order[start : start + _AT_ONCE], SIDE)
        found = np.concatenate([found, patches[np.square(patches).mean(axis=1) > 1]])
        if len(found) >= TRAINING_PATCHES:
            break
    return found[:TRAINING_PATCHES]


def _salient_positions(view: Picture, share: float) -> Array:
    """The patches of highest entropy (5); among equals, the first."""
    entropy = patch_entropy((view.plane.clip(0, 255) + 0.5).astype(np.uint8), SIDE).reshape(-1)
    count = max(1, int(share * entropy.size + 0.5))
    threshold = np.partition(entropy, -count)[-count]
    above = np.flatnonzero(entropy > threshold)
    return np.concatenate([above, np.flatnonzero(entropy == threshold)[: count - len(above)]])


def _code(view: Picture, positions: Array, dictionary: Dictionary) -> Codes:  # (6), (7)
    groups = (positions[start : start + _AT_ONCE] for start in range(0, len(positions), _AT_ONCE))
    codes = [dictionary.code(centred_patches(view.plane, group, SIDE), SPARSITY) for group in groups]
    return Codes(*map(np.concatenate, zip(*codes, strict=True)))


def _patch_quality(reference: Codes, distorted: Codes) -> Array:
    products = code_products(*reference, *distorted, ATOMS)
    norm_r, norm_d, distance = np.sqrt(products[1:])
    alpha = (np.abs(products[0]) + C) / (norm_r * norm_d + C)  # (8)
    beta = 1 - (distance + C) / (norm_r + norm_d + C)  # (9)
    quality: Array = alpha * beta  # (10)
    return quality
