"""`fetch`, and what a job does when the backbone's weights cannot be had."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.models.backbone import weights
from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.models.backbone.weights import Folder, NoWeightsError

M = TypeVar("M", bound=Metric)
_CURE = "run 'iqa-dask fetch' with a network, or give --weights DIR"
log = logging.getLogger(__name__)


def fetch(folder: Folder = None) -> Path:
    try:
        return weights.fetch(weights.named_folder(folder))
    except NoWeightsError as error:
        raise UnfinishedError(f"The weights were not fetched ({error}); check that, and try again.") from error


def equipped(metrics: Sequence[M], folder: Folder, scored_with_them: object = None) -> tuple[M, ...]:
    """The metrics, ready to run, or their stand-ins. `scored_with_them` names any results that hold such scores."""
    try:
        return _with_weights(metrics, folder)
    except NoWeightsError as error:
        return _standing_in(metrics, error, scored_with_them)


@cache
def equipped_once(metric: M, folder: str | None) -> M:
    """For a function that is called image by image: the hub is asked once, and all calls get the same model."""
    return equipped([metric], folder)[0]


def _with_weights(metrics: Sequence[M], folder: Folder) -> tuple[M, ...]:
    if any(metric.needs_backbone for metric in metrics):
        BACKBONE.use_weights(weights.find(folder))
    return tuple(metrics)


def _standing_in(metrics: Sequence[M], error: NoWeightsError, scored_with_them: object) -> tuple[M, ...]:
    name = next(metric.info.name for metric in metrics if metric.needs_backbone)
    problem = f"The weights of {name}'s network cannot be had ({error})"
    chosen = [metric.without_backbone() if metric.needs_backbone else metric for metric in metrics]
    if None in chosen:
        raise UsageError(f"{problem}; {_CURE}.") from error
    if scored_with_them:
        raise UsageError(f"{problem}, and {scored_with_them} holds its scores; {_CURE}.") from error
    log.warning(f"{problem}, so the less accurate {name}.network=false is used; {_CURE}.")
    return cast(tuple[M, ...], tuple(chosen))
