"""`train`: gather across the cluster, fit centrally, and write one model file with its card."""

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from iqa_dask import __version__
from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError, unknown
from iqa_dask.learning import detector, dictionary, ridge
from iqa_dask.learning.head import Lessons, without_opinions
from iqa_dask.learning.rated import FOLDS, Fit, Rated, assess_split, figures, medians, predict_held_out
from iqa_dask.learning.svr import Svr
from iqa_dask.metrics import nferm
from iqa_dask.metrics.photo import Photo, handmade
from iqa_dask.metrics.registry import configure
from iqa_dask.models import head
from iqa_dask.models.file import Model
from iqa_dask.stats.resampling import folds, held_out
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import numbers
from iqa_dask.text import counted, finite
from iqa_dask.workflows import opinions as rating
from iqa_dask.workflows.job import Outlook
from iqa_dask.workflows.keywords import TrainKeywords, showing_keywords
from iqa_dask.workflows.outputs import model_file
from iqa_dask.workflows.settings import Settings
from iqa_dask.workflows.training_data import TrainingData
from iqa_dask.workflows.weights import equipped

Fitted = tuple[dict[str, Array], dict[str, Any]]
"""A model's arrays and card."""
_FEWEST_ROWS, _MOST_KNOWN = 10, 0.05
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """Each field is the flag of its name."""

    seed: int = 0
    data: str | None = None
    credit: str = ""
    note: str = ""
    blocks: int | None = None
    grey: bool = False
    opinions: Where | None = None
    opinion_range: tuple[float, float] | None = None
    splits: int = 0
    features: str | None = None
    search: bool = False
    svr_cost: float = Svr.cost
    svr_gamma: float = Svr.gamma
    svr_epsilon: float = Svr.epsilon
    options: Mapping[str, Any] | None = None

    def check(self, kind: str) -> None:
        if kind not in _KINDS:
            raise unknown("model", kind, _KINDS)
        for field in (field for field in fields(self) if getattr(self, field.name) != field.default):
            if field.name not in ("seed", "data", "credit", "note", *_KINDS[kind][1]):
                flag = "set" if field.name == "options" else field.name.replace("_", "-")
                raise UsageError(f"--{flag} does not apply to train {kind}; leave it out.")
        for name, least in {
            "seed": 0,
            "splits": 0,
            "blocks": 256,
            "svr_cost": 1e-9,
            "svr_gamma": 1e-9,
            "svr_epsilon": 0,
        }.items():
            if (value := getattr(self, name)) is not None and not least <= value < 2**32:
                raise UsageError(f"--{name.replace('_', '-')} must be at least {least:g}, not {value}.")
        _columns(self.features)


@showing_keywords
def train(kind: str, source: Where, *, out: Where, **keywords: Unpack[TrainKeywords]) -> dict[str, Any]:
    """Fit a model for `sff`, `sss`, `nferm` or `photo`, write it to `out`, and return its card.

    The keywords are the flags of `iqa-dask train`.
    """
    recipe, data = _understood(kind, source, dict(keywords))
    file = model_file(Location.of(out, data.settings.out_options))
    with data.opened():
        arrays, card = _KINDS[kind][0](data, recipe)
    about = {"data": recipe.data or data.source.name, "credit": recipe.credit, "note": recipe.note}
    made = {"left_out": dict(+data.left_out), "seed": recipe.seed, "iqa_dask_version": __version__}
    card = finite(about | card | made)
    file.write(Model(kind, arrays, card).to_bytes())
    return dict(card)


def train_outlook(kind: str, source: Where, *, out: Where, **keywords: Any) -> Outlook:
    with _understood(kind, source, keywords)[1].opened() as data:
        return data.outlook(kind)


def _understood(kind: str, source: Where, keywords: dict[str, Any]) -> tuple[Recipe, TrainingData]:
    own = {field.name: keywords.pop(field.name, None) for field in fields(Recipe)}
    recipe = Recipe(**{name: value for name, value in own.items() if value is not None})
    recipe.check(kind)
    return recipe, TrainingData(source, Settings.of(**keywords))


def _sff(data: TrainingData, recipe: Recipe) -> Fitted:
    blocks, images = data.blocks(recipe.blocks or detector.BLOCKS, recipe.seed, recipe.grey)
    card = {"images": images, "blocks": len(blocks), "grey": recipe.grey}
    return {"detector": detector.fit_detector(blocks, recipe.seed)}, card


def _sss(data: TrainingData, recipe: Recipe) -> Fitted:
    blocks, images = data.blocks(recipe.blocks or dictionary.BLOCKS, recipe.seed, grey=True)
    return {"atoms": dictionary.fit_dictionary(blocks, recipe.seed)}, {"images": images, "blocks": len(blocks)}


def _nferm(data: TrainingData, recipe: Recipe) -> Fitted:
    features, table = _features(data, recipe, nferm.Nferm())
    rated, higher = _rated(features, numbers(table["opinion"]), table), rating.higher_is_better(table)
    svr = Svr(_columns(recipe.features), recipe.svr_cost, recipe.svr_gamma, recipe.svr_epsilon, recipe.search)
    card = _validated(data, recipe, svr, rated, _cross_validated(data, recipe, svr, rated), higher)
    svr = svr.searched(rated) if svr.search else svr
    card["regressor"] = asdict(svr) | {
        "columns": [nferm.FEATURES[index] for index in svr.columns],
        "search": recipe.search,
    }
    return svr(rated) | {"higher_is_better": np.array(higher)}, card


def _photo(data: TrainingData, recipe: Recipe) -> Fitted:
    (metric,) = equipped(configure(["photo"], recipe.options or {}, []), data.settings.weights)
    assert isinstance(metric, Photo)
    features, table = _features(data, recipe, metric)
    quality = rating.as_quality(numbers(table["opinion"]), rating.higher_is_better(table), recipe.opinion_range)
    rated = _rated(features, quality, table)
    arrays, scores, about = _head(metric, rated, recipe) if metric.needs_backbone else _handmade(data, rated, recipe)
    card = _validated(data, recipe, ridge.fit_ridge, rated, scores, higher=True) | about
    card |= {"poor": ridge.poor_threshold(scores, quality), "images_fitted": min(len(scores), ridge.MOST_ROWS)}
    card["model"] = metric.attributes["model"]
    return arrays | {"higher_is_better": np.array(True), "poor_below": np.array(float(card["poor"]["below"]))}, card


def _handmade(data: TrainingData, rated: Rated, recipe: Recipe) -> tuple[dict[str, Array], Array, dict[str, Any]]:
    predicted = _cross_validated(data, recipe, ridge.fit_ridge, rated)
    return ridge.fit_ridge(rated), np.array(list(map(handmade.capped, predicted, rated.features))), {}


def _head(metric: Photo, rated: Rated, recipe: Recipe) -> tuple[dict[str, Array], Array, dict[str, Any]]:
    """The shipped head, adapted. No fault sets a ceiling in it, since the user's ratings are to decide."""
    base = {**metric.trained.arrays, "ceilings": np.array([[0.0], [100.0]])}
    lessons = Lessons(base, rated.features)
    is_adapted = lessons.known_to_base < _MOST_KNOWN * len(rated.opinions)
    if not is_adapted:
        log.info("The shipped head knows these photographs, which would flatter the figures; this one starts afresh.")
        lessons = Lessons(without_opinions(base), rated.features)

    def fitted(rows: Array) -> dict[str, Array]:
        return lessons.fit(np.flatnonzero(rows), rated.opinions[rows], rated.groups[rows])

    fold, scores = folds(rated.groups, FOLDS, recipe.seed), np.empty(len(rated.groups))
    for test in (fold == number for number in np.unique(fold)):
        scores[test] = head.opinions(head.widened(fitted(~test)), lessons.points[test], np.zeros((test.sum(), 1)))
    return fitted(fold >= 0), scores, {"adapted_from": metric.model_hash if is_adapted else None}


def _features(data: TrainingData, recipe: Recipe, metric: nferm.Nferm | Photo) -> tuple[Array, pa.Table]:
    file = None if recipe.opinions is None else Location.of(recipe.opinions, data.settings.source_options)
    return data.features(metric, file, recipe.seed)


def _rated(features: Array, opinions: Array, table: pa.Table) -> Rated:
    if len(opinions) < _FEWEST_ROWS or not np.ptp(opinions):
        found = counted(len(opinions), "usable image")
        raise UsageError(f"Training needs at least {_FEWEST_ROWS} images with differing opinions, and has {found}.")
    groups = rating.reference_groups(table)
    groups = groups if len(np.unique(groups)) >= 3 else np.arange(len(groups))
    return Rated(features, opinions.astype(float), groups, rating.distortions(table))


def _cross_validated(data: TrainingData, recipe: Recipe, fit: Fit, rated: Rated) -> Array:
    """Each row's prediction by a model that saw no image of its reference."""
    fold, predicted = folds(rated.groups, FOLDS, recipe.seed), np.empty(len(rated.groups))
    calls = ((fit, rated, fold == number) for number in np.unique(fold))
    data.cluster().each(predict_held_out, calls, lambda outcome: predicted.__setitem__(*outcome))
    return predicted


def _validated(
    data: TrainingData, recipe: Recipe, fit: Fit, rated: Rated, predicted: Array, higher: bool
) -> dict[str, Any]:
    card: dict[str, Any] = {"images": len(predicted), "groups": len(np.unique(rated.groups))}
    card["direction"] = "higher" if higher else "lower"
    card["cross_validated"] = {"folds": min(FOLDS, card["groups"]), **figures(predicted, rated.opinions)}
    if recipe.splits:
        outcomes: list[dict[str, dict[str, float]]] = []
        advance = data.settings.counter(recipe.splits)

        def take(outcome: dict[str, dict[str, float]]) -> None:
            outcomes.append(outcome)
            advance(1)

        calls = ((fit, rated, held_out(rated.groups, recipe.seed, split)) for split in range(recipe.splits))
        data.cluster().each(assess_split, calls, take)
        card["splits"] = medians(outcomes)
    return card


def _columns(features: str | None) -> tuple[int, ...]:
    """From groups of the paper's Table IX, such as `f01-f13`, or from names such as `x5`."""
    known = nferm.GROUPS | {"all": range(len(nferm.FEATURES))} | {name: [at] for at, name in enumerate(nferm.FEATURES)}
    chosen: set[int] = set()
    for name in re.split(r"[\s,+]+", (features or "all").strip().lower()):
        name = re.sub(r"^f?(\d+)\W+f?(\d+)$", lambda found: f"f{int(found[1]):02}-f{int(found[2]):02}", name)
        if name not in known:
            raise UsageError(f"Unknown --features '{name}'; choose from {', '.join(nferm.GROUPS)}, all, or x1 to x23.")
        chosen.update(known[name])
    return tuple(sorted(chosen))


_KINDS: dict[str, tuple[Callable[[TrainingData, Recipe], Fitted], tuple[str, ...]]] = {
    "sff": (_sff, ("blocks", "grey")),
    "sss": (_sss, ("blocks",)),
    "nferm": (_nferm, ("opinions", "splits", "features", "search", "svr_cost", "svr_gamma", "svr_epsilon")),
    "photo": (_photo, ("opinions", "opinion_range", "options")),
}
