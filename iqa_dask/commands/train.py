"""`train`: gather across the cluster, fit centrally, and write one model file with its card."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from iqa_dask.arrays import Array
from iqa_dask.commands.options import Recipe, TrainOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus import opinions
from iqa_dask.database.connection import open_database
from iqa_dask.engine.calls import Call
from iqa_dask.engine.progress import Progress
from iqa_dask.errors import RowError, UnfinishedError, UsageError, unknown
from iqa_dask.job.dry_run import DryRun
from iqa_dask.job.outputs import model_file
from iqa_dask.job.training_data import TrainingData
from iqa_dask.job.weights import load_weights_or_fall_back
from iqa_dask.learning import detector, dictionary, ridge
from iqa_dask.learning.head import HeadFitter, without_opinions
from iqa_dask.learning.rated import FOLDS, Fit, Rated, assess_split, figures, medians, predict_held_out
from iqa_dask.learning.svr import Svr
from iqa_dask.metrics import nferm
from iqa_dask.metrics.photo import Photo, handmade
from iqa_dask.metrics.registry import configure
from iqa_dask.models import head
from iqa_dask.models.file import Model, as_seen, shipped_with
from iqa_dask.options.declaration import parameters_of
from iqa_dask.stats.resampling import folds, held_out
from iqa_dask.storage.location import Location
from iqa_dask.tables import numbers
from iqa_dask.text import counted, finite
from iqa_dask.version import __version__

_MIN_RATED_IMAGES = 10
_MAX_SHARE_KNOWN_TO_HEAD = 0.05
_LOWEST_VALUES = {"seed": 0, "splits": 0, "blocks": 256, "svr_cost": 1e-9, "svr_gamma": 1e-9, "svr_epsilon": 0}
log = logging.getLogger(__name__)


class Fitted(NamedTuple):
    arrays: dict[str, Array]
    card: dict[str, Any]


class Trainer(NamedTuple):
    fit: Callable[[TrainingData, TrainOptions], Fitted]
    recipe: tuple[str, ...]  # the options of `Recipe` that apply to it


@takes(TrainOptions)
def train(options: TrainOptions) -> dict[str, Any]:
    """Fit a model for `sff`, `sss`, `nferm` or `photo`, and write it to `out`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The model's card: what it was trained on, and for `nferm` and `photo` its cross-validated figures.

    Examples
    --------
    >>> from sklearn.datasets import load_sample_images
    >>> train("sss", load_sample_images().filenames[0], out="atoms.npz", blocks=300, workers=1)["blocks"]
    300
    """
    return run(options)


def run(options: TrainOptions) -> dict[str, Any]:
    _check_recipe(options)
    file = model_file(Location.of(options.out, options.out_options))
    with open_database(options.scratch, options.driver_memory) as database:
        data = TrainingData(database, options.source, options)
        with data.runner:
            arrays, card = _TRAINERS[options.kind].fit(data, options)
    about = {"data": options.data or data.source.name, "credit": options.credit, "note": options.note}
    making = {"left_out": dict(+data.left_out), "seed": options.seed, "iqa_dask_version": __version__}
    card = finite(about | card | making)
    base = shipped_with(card["adapted_from"]) if card.get("adapted_from") else None
    file.write(Model(options.kind, arrays, card, as_seen(data.seen, base.seen if base else b"")).to_bytes())
    return dict(card)


def dry_run(options: TrainOptions) -> DryRun:
    _check_recipe(options)
    with open_database(options.scratch, options.driver_memory) as database:
        return TrainingData(database, options.source, options).dry_run(options.kind)


def _check_recipe(options: TrainOptions) -> None:
    if options.kind not in _TRAINERS:
        raise unknown("model", options.kind, _TRAINERS)
    for parameter in parameters_of(Recipe):
        is_given = getattr(options, parameter.name) != parameter.default
        if is_given and parameter.name not in _TRAINERS[options.kind].recipe:
            raise UsageError(f"--{parameter.flag} does not apply to train {options.kind}; leave it out.")
    for name, lowest in _LOWEST_VALUES.items():
        if (value := getattr(options, name)) is not None and not lowest <= value < 2**32:
            raise UsageError(f"--{name.replace('_', '-')} must be at least {lowest:g}, not {value}.")
    _feature_indexes(options.features)


def _fit_sff(data: TrainingData, options: TrainOptions) -> Fitted:
    blocks, images = data.blocks(options.blocks or detector.BLOCKS, options.seed, options.grey)
    card = {"images": images, "blocks": len(blocks), "grey": options.grey}
    return Fitted({"detector": detector.fit_detector(blocks, options.seed)}, card)


def _fit_sss(data: TrainingData, options: TrainOptions) -> Fitted:
    blocks, images = data.blocks(options.blocks or dictionary.BLOCKS, options.seed, grey=True)
    card = {"images": images, "blocks": len(blocks)}
    return Fitted({"atoms": dictionary.fit_dictionary(blocks, options.seed)}, card)


def _fit_nferm(data: TrainingData, options: TrainOptions) -> Fitted:
    features, table = _features(data, options, nferm.Nferm())
    rated = _as_rated(features, numbers(table["opinion"]), table)
    higher_is_better = opinions.higher_is_better(table)
    svr = Svr(
        _feature_indexes(options.features), options.svr_cost, options.svr_gamma, options.svr_epsilon, options.search
    )
    card = _validate(data, options, svr, rated, _cross_validate(data, options, svr, rated), higher_is_better)
    # Each fold has searched on its own rows. The model that is kept searches on all.
    svr = svr.searched(rated) if svr.search else svr
    names = [nferm.FEATURES[index] for index in svr.columns]
    card["regressor"] = asdict(svr) | {"columns": names, "search": options.search}
    return Fitted(svr(rated) | {"higher_is_better": np.array(higher_is_better)}, card)


def _fit_photo(data: TrainingData, options: TrainOptions) -> Fitted:
    (metric,) = load_weights_or_fall_back(configure(["photo"], options.options or {}, []), options.weights)
    assert isinstance(metric, Photo)
    features, table = _features(data, options, metric)
    quality = opinions.as_quality(numbers(table["opinion"]), opinions.higher_is_better(table), options.opinion_range)
    rated = _as_rated(features, quality, table)
    if metric.needs_backbone:
        (arrays, about), predicted = _adapt_head(metric, rated, options.seed)
    else:
        arrays, about = ridge.fit_ridge(rated), {}
        uncapped = _cross_validate(data, options, ridge.fit_ridge, rated)
        predicted = np.array(list(map(handmade.capped, uncapped, rated.features)))
    card = _validate(data, options, ridge.fit_ridge, rated, predicted, higher_is_better=True) | about
    card["poor"] = ridge.poor_threshold(predicted, quality)
    card["images_fitted"] = min(len(predicted), ridge.MAX_ROWS)
    card["model"] = metric.attributes["model"]
    scale = {"higher_is_better": np.array(True), "poor_below": np.array(float(card["poor"]["below"]))}
    return Fitted(arrays | scale, card)


def _adapt_head(metric: Photo, rated: Rated, seed: int) -> tuple[Fitted, Array]:
    """Adapt the shipped head to the ratings, and return it with its cross-validated predictions."""
    # No fault sets a ceiling in it, since the user's ratings are to decide.
    base = {**metric.trained.arrays, "ceilings": np.array([[0.0], [100.0]])}
    fitter = HeadFitter(base, rated.features)
    is_adapted = fitter.known_to_base < _MAX_SHARE_KNOWN_TO_HEAD * len(rated.opinions)
    if not is_adapted:
        log.info("The shipped head knows these photographs, which would flatter the figures; this one starts afresh.")
        fitter = HeadFitter(without_opinions(base), rated.features)

    def fit(rows: Array) -> dict[str, Array]:
        return fitter.fit(np.flatnonzero(rows), rated.opinions[rows], rated.groups[rows])

    fold = folds(rated.groups, FOLDS, seed)
    predicted = np.empty(len(rated.groups))
    for number in np.unique(fold):
        test = fold == number
        predicted[test] = head.opinions(head.widened(fit(~test)), fitter.points[test], np.zeros((test.sum(), 1)))
    about = {"adapted_from": metric.model_hash if is_adapted else None}
    return Fitted(fit(np.ones(len(fold), bool)), about), predicted


def _features(data: TrainingData, options: TrainOptions, metric: nferm.Nferm | Photo) -> tuple[Array, pa.Table]:
    file = None if options.opinions is None else Location.of(options.opinions, options.source_options)
    return data.features(metric, file, options.seed)


def _as_rated(features: Array, ratings: Array, table: pa.Table) -> Rated:
    if len(ratings) < _MIN_RATED_IMAGES or not np.ptp(ratings):
        found = counted(len(ratings), "usable image")
        raise UsageError(
            f"Training needs at least {_MIN_RATED_IMAGES} images with differing opinions, and has {found}."
        )
    groups = opinions.reference_groups(table)
    if len(np.unique(groups)) < 3:  # too few references to split by
        groups = np.arange(len(groups))
    return Rated(features, ratings.astype(float), groups, opinions.distortions(table))


def _cross_validate(data: TrainingData, options: TrainOptions, fit: Fit, rated: Rated) -> Array:
    """Predict each row by a model that saw no image of its reference."""
    fold = folds(rated.groups, FOLDS, options.seed)
    predicted = np.empty(len(rated.groups))
    tests = (fold == number for number in np.unique(fold))
    for test, predictions in _fit_on_workers(data, predict_held_out, fit, rated, tests):
        predicted[test] = predictions
    return predicted


def _validate(
    data: TrainingData, options: TrainOptions, fit: Fit, rated: Rated, predicted: Array, higher_is_better: bool
) -> dict[str, Any]:
    """Make the part of the card that says how well the model does on images that it has not seen."""
    card: dict[str, Any] = {"images": len(predicted), "groups": len(np.unique(rated.groups))}
    card["direction"] = "higher" if higher_is_better else "lower"
    card["cross_validated"] = {"folds": min(FOLDS, card["groups"]), **figures(predicted, rated.opinions)}
    if options.splits:
        tests = (held_out(rated.groups, options.seed, split) for split in range(options.splits))
        progress = data.runner.progress(options.splits)
        card["splits"] = medians(_fit_on_workers(data, assess_split, fit, rated, tests, progress))
    return card


def _fit_on_workers(
    data: TrainingData,
    function: Callable[[Fit, Rated, Array], Any],
    fit: Fit,
    rated: Rated,
    tests: Iterable[Array],
    progress: Progress | None = None,
) -> list[Any]:
    """Call a function with each set of test rows, and return the results in any order."""
    results = []

    def take(key: None, outcome: Any) -> None:
        # Unlike an image, a fold cannot be left out: the card's figures would then be of other data than it says.
        if isinstance(outcome, RowError):
            raise UnfinishedError(f"A model could not be fitted to a part of the data. {outcome.reason}")
        results.append(outcome)

    calls = ([Call(None, (fit, rated, test))] for test in tests)
    data.runner.map("Fitting it", function, calls, take, progress=progress, is_timed=False)
    return results


def _feature_indexes(features: str | None) -> tuple[int, ...]:
    """Parse --features: groups of the paper's Table IX, such as `f01-f13`, or names such as `x5`."""
    single = {name: [index] for index, name in enumerate(nferm.FEATURES)}
    known = nferm.GROUPS | {"all": range(len(nferm.FEATURES))} | single
    chosen: set[int] = set()
    for written in re.split(r"[\s,+]+", (features or "all").strip().lower()):
        # People also write 1-13 or f1:f13.
        name = re.sub(r"^f?(\d+)\W+f?(\d+)$", lambda found: f"f{int(found[1]):02}-f{int(found[2]):02}", written)
        if name not in known:
            raise UsageError(f"Unknown --features '{name}'; choose from {', '.join(nferm.GROUPS)}, all, or x1 to x23.")
        chosen.update(known[name])
    return tuple(sorted(chosen))


_TRAINERS = {
    "sff": Trainer(_fit_sff, ("blocks", "grey")),
    "sss": Trainer(_fit_sss, ("blocks",)),
    "nferm": Trainer(_fit_nferm, ("opinions", "splits", "features", "search", "svr_cost", "svr_gamma", "svr_epsilon")),
    "photo": Trainer(_fit_photo, ("opinions", "opinion_range", "options")),
}
