"""Every metric, by name."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cache
from typing import Any, get_args

from iqa_dask.errors import UsageError, unknown
from iqa_dask.metrics.base import Metric, TrainedMetric
from iqa_dask.metrics.embedding import Embedding
from iqa_dask.metrics.free_energy import FreeEnergy
from iqa_dask.metrics.fsim import Fsim, FsimC
from iqa_dask.metrics.gmsd import Gmsd
from iqa_dask.metrics.ms_ssim import MsSsim
from iqa_dask.metrics.nferm import Nferm
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.psnr import Psnr
from iqa_dask.metrics.sff import Sff
from iqa_dask.metrics.sharpness import Sharpness
from iqa_dask.metrics.sparq import Sparq
from iqa_dask.metrics.ssim import Ssim
from iqa_dask.metrics.ssimulacra2 import Ssimulacra2
from iqa_dask.metrics.sss import Sss
from iqa_dask.metrics.user import installed
from iqa_dask.models.file import Model

_WITH_REFERENCE = Fsim, FsimC, Sff, Sparq, Sss, Ssimulacra2, Psnr, Ssim, MsSsim, Gmsd
_WITHOUT_REFERENCE = Nferm, FreeEnergy, Photo, Sharpness, Embedding
METRICS: dict[str, type[Metric]] = {kind.about.name: kind for kind in (*_WITH_REFERENCE, *_WITHOUT_REFERENCE)}
DEFAULT_WITH_REFERENCE = ("fsimc", "sff", "ssimulacra2")
DEFAULT_WITHOUT_REFERENCE = ("photo", "nferm")
FOR_AUDITS = "photo"

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def described(metric: Metric) -> dict[str, Any]:
    info = metric.info
    return {
        "name": info.name,
        "kind": "full-reference" if info.needs_reference else "no-reference",
        "range": info.range,
        "direction": "higher" if info.higher_is_better else "lower",
        "smallest": info.smallest,
        "paper": info.paper,
        "summary": info.summary,
        "version": metric.attributes["version"],
        "options": metric.options,
        **({"size": info.size} if info.size else {}),
    }


@cache
def column_names() -> frozenset[str]:
    """Name the columns of every metric's outputs."""
    names = set(METRICS)
    for name, kind in METRICS.items():
        names.update([kind.about.note_column, kind.about.label_column])
        names.update(f"{name}_{feature}" for feature in kind.about.feature_names)
    return frozenset(names - {""})


def metric_class(name: str) -> type[Metric]:
    try:
        return METRICS[name.strip().lower().replace("-", "_")]
    except KeyError:
        raise unknown("metric", name, [*METRICS, *installed()]) from None


def trained_class(name: str) -> type[TrainedMetric]:
    kind = metric_class(name)
    if not issubclass(kind, TrainedMetric):
        trained = ", ".join(name for name, kind in METRICS.items() if issubclass(kind, TrainedMetric))
        raise UsageError(f"{name} has no model; the metrics that have one are {trained}.")
    return kind


def configure(names: Iterable[str], options: Mapping[str, Any], models: Iterable[Model]) -> tuple[Metric, ...]:
    """Build the named metrics, with options such as `{"sparq.symmetric": True}` and any replaced models."""
    chosen: dict[type[Metric], dict[str, Any]] = {metric_class(name): {} for name in names}
    settings = [(metric_class(model.kind), "model", model) for model in models]
    for path, value in options.items():
        name, _, option = path.partition(".")
        kind = metric_class(name)
        settings.append((kind, option, _typed(kind, option, value)))
    for kind, option, value in settings:
        if kind not in chosen:
            raise UsageError(f"{kind.about.name}'s {option} is given, but it is not among the metrics; add it.")
        chosen[kind][option] = value
    return tuple(kind(**arguments) for kind, arguments in chosen.items())


def _typed(kind: type[Metric], option: str, value: Any) -> Any:
    types: dict[str, Any] = {field.name: field.type for field in fields(kind) if field.name != "model"}
    if option not in types:
        raise unknown(f"{kind.about.name} option", option, types)
    return typed(f"{kind.about.name}.{option}", types[option], value)


def typed(option: str, annotation: Any, value: Any) -> Any:
    wanted, *or_automatic = get_args(annotation) or [annotation]
    text = str(value).strip().lower()
    if or_automatic and text in ("none", "auto"):
        return None
    try:
        return _TRUTHS[text] if wanted is bool else wanted(text)
    except (KeyError, ValueError):
        expected = "true or false" if wanted is bool else "a number" if wanted is float else "a whole number"
        raise UsageError(f"{option} must be {expected}, not '{value}'.") from None
