"""Sparse structural similarity. Equation numbers are the paper's; the constants are ours."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.kernels.ksvd import ksvd
from iqa_dask.kernels.omp import Dictionary
from iqa_dask.kernels.pixels import similarity
from iqa_dask.metrics.base import Info, Parts, Score, TrainedMetric
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.file import Model

SIDE, ATOMS, TRAINING_BLOCKS, ITERATIONS = 8, 256, 4096, 10
LAYERS, SIGMA, C1, C2 = 4, 32.0, 0.01, 3.0
_LEAST_DEVIATION = 1.0  # keeps (7) finite where a layer is the same in every block


class Decomposition(NamedTuple):
    dictionary: Dictionary
    atoms: Array
    factors: Array
    weights: Array


@dataclass(frozen=True)
class Sss(TrainedMetric):
    dictionary: str = "global"
    layers: int = LAYERS
    sigma: float = SIGMA
    c1: float = C1
    c2: float = C2

    about = Info(
        "sss",
        "Similarity of layered sparse codes, at full resolution",
        "Zhang, Wang, Gu, Jiang, Ma and Gao (2015)",
        range=(-1, 1),
        cost=15,
        smallest=SIDE,
        costly_reference=True,
    )

    def __post_init__(self) -> None:
        self.require_option("dictionary", self.dictionary in ("global", "reference"), "global or reference")
        self.require_whole("layers", 1, 32)
        self.require_option("sigma", self.sigma > 0, "above 0")
        self.require_option("c1", self.c1 > 0, "above 0")
        self.require_option("c2", 0 <= self.c2 <= 100, "from 0 to 100")
        if self.model:
            self.require_option("dictionary", not self.learns, "global when a model is given")
            self.model.expect(atoms=("n", SIDE * SIDE))

    @property
    def learns(self) -> bool:
        return self.dictionary == "reference"

    @property
    def model_hash(self) -> str:
        return "" if self.learns else super().model_hash

    def survey(self, reference: Picture) -> Parts:
        """This tile's share of one seeded sample of the whole image's blocks."""
        rows, columns = (side // SIDE for side in reference.shape)
        sample = np.sort(np.random.RandomState(0).permutation(rows * columns)[:TRAINING_BLOCKS])
        blocks, first = _blocks(reference), reference.rows.start // SIDE * columns
        return (blocks[sample[(sample >= first) & (sample < first + len(blocks))] - first],)

    def learn(self, *parts: Any) -> Dictionary:
        return ksvd(parts[0], ATOMS, self.layers, ITERATIONS, np.random.RandomState(0))  # (1)

    def measure(self, reference: Picture, distorted: Picture, context: Dictionary | None) -> Parts:
        dictionary, atoms, factors, weights = reference.derive(_decompose, self, context)
        return weights, dictionary.fit(_blocks(distorted), atoms, factors)  # (6)

    def pool(self, *parts: Any) -> Score:
        quality = self._local_quality(*parts)
        weight = np.exp(self.c2 * (1 - quality))  # (10)
        return Score(float((weight * quality).sum() / weight.sum()))  # (11)

    def loss_map(self, reference: Picture, distorted: Picture) -> Array:
        quality = self._local_quality(*self.measure(reference, distorted, self.context(reference)))
        return 1 - quality.reshape(-1, reference.shape[1] // SIDE)

    def _local_quality(self, reference: Array, distorted: Array) -> Array:
        """Both images are standardised with the reference's statistics."""
        omega = np.exp(-(np.arange(self.layers) ** 2) / self.sigma)  # (9)
        loss = np.zeros(len(reference))
        for share, a, b in zip(omega / omega.sum(), reference.T, distorted.T, strict=True):
            a = np.ascontiguousarray(a)
            mean, deviation = np.float32(a.mean(dtype=float)), max(float(a.std(dtype=float)), _LEAST_DEVIATION)
            loss += share * (1 - similarity(a - mean, b - mean, self.c1 * deviation**2))  # (7), (8)
        return 1 - loss


def _blocks(picture: Picture) -> Array:
    grey = picture.own(picture.grey.plane)
    rows, columns = len(grey) // SIDE, grey.shape[1] // SIDE
    return grey[: rows * SIDE, : columns * SIDE].reshape(rows, SIDE, columns, SIDE).swapaxes(1, 2).reshape(-1, SIDE**2)


def _decompose(reference: Picture, metric: Sss, learned: Dictionary | None) -> Decomposition:  # (3)
    dictionary = learned or _global_dictionary(metric.trained)
    blocks = _blocks(reference)
    atoms, factors = dictionary.supports(blocks, metric.layers)
    return Decomposition(dictionary, atoms, factors, dictionary.fit(blocks, atoms, factors))


@lru_cache(maxsize=4)
def _global_dictionary(model: Model) -> Dictionary:
    return Dictionary(model.arrays["atoms"])
