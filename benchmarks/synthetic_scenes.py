"""As `synthetic`, and each file also has an embedding, so that the driver searches for crops and groups them.

Five files in a row are shots of one scene, and scenes clump into themes. In a third of the scenes the shots are near
enough to be compared. Every twentieth file is a crop of the one before it, at a cosine of about 0.8. The files have no
detail, so a stand-in compares the pairs, by their numbers.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from benchmarks import synthetic
from iqa_dask.audits.similarity import pair_tasks
from iqa_dask.audits.similarity.geometry import Relation, Transform
from iqa_dask.metrics import registry
from iqa_dask.metrics.base import Metric, Score
from iqa_dask.metrics.embedding import Embedding

FILES_PER_CROP = 20
_SHOTS, _THEMES = 5, 300


@lru_cache(maxsize=2 * _THEMES)
def _direction(*seed):
    return np.random.default_rng(seed).standard_normal(Embedding.about.size, np.float32)


def _is_crop(number):
    return number % FILES_PER_CROP == 1


def _vector(number):
    if _is_crop(number):
        return _vector(number - 1) + 1.35 * _direction(3, number)
    scene = number // _SHOTS
    spread = 0.9 if scene % 3 == 0 else 1.2
    return _direction(0, scene % _THEMES) + _direction(1, scene) + spread * _direction(2, number)


@dataclass(frozen=True)
class SceneEmbedding(Metric):
    about = replace(Embedding.about, view=None, cost=0)

    def score(self, reference, distorted):
        vector = _vector(synthetic.number_of(distorted))
        return Score(0.0, vector=vector / np.linalg.norm(vector))


@dataclass(frozen=True)
class CornerWithEmbedding(synthetic.Corner):
    @property
    def by_products(self):
        return (SceneEmbedding(),)


def compare_by_numbers(readers, rules, seeks_copies, pairs):
    def relation(first, second):
        is_cropped = abs(first - second) == 1 and _is_crop(max(first, second))
        return Relation(Transform.CROP, first > second) if is_cropped else None

    return [relation(*(int(row["image"][-14:-4]) for row in pair)) for pair in pairs]


def dask_setup(worker=None):
    synthetic.dask_setup()
    registry.METRICS["corner"] = CornerWithEmbedding
    pair_tasks.compare_pairs = compare_by_numbers


if __name__ == "__main__":
    synthetic.run_command("benchmarks.synthetic_scenes")
