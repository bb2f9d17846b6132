"""Loading the backbone's weights, and what a job does when they cannot be had."""

import logging
from collections.abc import Sequence
from functools import cache
from typing import TypeVar, cast

from iqa_dask.errors import UsageError
from iqa_dask.metrics.base import Metric
from iqa_dask.models.backbone import weights
from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.models.backbone.weights import Folder, NoWeightsError
from iqa_dask.storage.location import Location

M = TypeVar("M", bound=Metric)
_CURE = "run 'iqa-dask fetch' with a network, or give --weights DIR"
log = logging.getLogger(__name__)


def load_weights_or_fall_back(
    metrics: Sequence[M], folder: Folder, results_with_backbone: Location | None = None
) -> tuple[M, ...]:
    """Return the metrics ready to run, or their stand-ins if the weights cannot be had.

    Stand-ins are refused for results that hold the backbone's scores, since every image would be scored again, worse.
    """
    if not any(metric.needs_backbone for metric in metrics):
        return tuple(metrics)
    try:
        BACKBONE.use_weights(weights.find(folder))
    except NoWeightsError as error:
        return _fall_back(metrics, error, results_with_backbone)
    return tuple(metrics)


@cache
def load_weights_once(metric: M, folder: str | None) -> M:
    """Do the same for a function that is called image by image: the hub is asked once, and all calls get one model."""
    return load_weights_or_fall_back([metric], folder)[0]


def _fall_back(metrics: Sequence[M], error: NoWeightsError, results_with_backbone: Location | None) -> tuple[M, ...]:
    name = next(metric.info.name for metric in metrics if metric.needs_backbone)
    problem = f"The weights of {name}'s network cannot be had ({error})"
    stand_ins = [metric.without_backbone() if metric.needs_backbone else metric for metric in metrics]
    if None in stand_ins:
        raise UsageError(f"{problem}; {_CURE}.") from error
    if results_with_backbone:
        raise UsageError(f"{problem}, and {results_with_backbone} holds its scores; {_CURE}.") from error
    log.warning(f"{problem}, so the less accurate {name}.network=false is used; {_CURE}.")
    return cast(tuple[M, ...], tuple(stand_ins))
