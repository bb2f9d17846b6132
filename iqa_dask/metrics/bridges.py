"""The metrics of piq and pyiqa, where those are installed. Only a library's own metrics can be named."""

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError, unknown
from iqa_dask.metrics.definition import Definition, metric
from iqa_dask.metrics.user import UserMetric
from iqa_dask.text import column_of


class _Facts(NamedTuple):
    needs_reference: bool
    higher_is_better: bool
    range: tuple[float | None, float | None] = (None, None)


# piq states these only in its documentation. Its other measures are of whole sets of images, or are losses.
_PIQ = {
    **dict.fromkeys(("fsim", "haarpsi", "srsim", "vsi", "dss", "multi_scale_ssim"), _Facts(True, True, (0, 1))),
    **dict.fromkeys(("ssim", "information_weighted_ssim"), _Facts(True, True, (None, 1))),
    **dict.fromkeys(("psnr", "vif_p"), _Facts(True, True, (0, None))),
    **dict.fromkeys(("gmsd", "multi_scale_gmsd", "mdsi", "lpips", "dists"), _Facts(True, False, (0, None))),
    "pieapp": _Facts(True, False),
    "brisque": _Facts(False, False),
    "total_variation": _Facts(False, False, (0, None)),
    "clipiqa": _Facts(False, True, (0, 1)),
}
_PIQ_CLASSES = {"lpips": "LPIPS", "dists": "DISTS", "pieapp": "PieAPP", "clipiqa": "CLIPIQA"}
_PIQ_SHORT_NAMES = {"vif": "vif_p", "ms_ssim": "multi_scale_ssim", "iw_ssim": "information_weighted_ssim"}
_OF_WHOLE_SETS = re.compile(r"s?fid(_.*)?|inception_score")
_PROBE_SIDE = 256


@dataclass(frozen=True, eq=False)
class BridgedMetric(UserMetric):
    """Its version is that of its library, such as "piq 0.8.0"."""

    def problem_here(self) -> str:
        library, _, version = self.version.partition(" ")
        try:
            found = metadata.version(library)
        except metadata.PackageNotFoundError:
            return f"lacks {library}; install it on every worker"
        return "" if found == version else f"has {library} {found}, not {version}; install the same everywhere"


@cache
def bridged(name: str) -> UserMetric:
    """Make the metric of a name such as "piq:haarpsi". It is tried here, so that absent weights show at once."""
    library, _, wanted = name.lower().partition(":")
    try:
        known = _metrics_of(library)
    except Exception as error:  # PyTorch and its extensions fail to load in many ways
        raise UsageError(f"{name} needs {library}, which does not load ({_first_line(error)}); install it.") from error
    spellings = {own.lower(): own for own in known} | (_PIQ_SHORT_NAMES if library == "piq" else {})
    if wanted not in spellings:
        raise unknown(f"metric of {library}:", wanted, spellings)
    facts = known[spellings[wanted]]
    definition: Definition = metric(
        _compare if facts.needs_reference else _judge,
        name=column_of(name),
        version=f"{library} {metadata.version(library)}",
        higher_is_better=facts.higher_is_better,
        range=facts.range,
        setup=partial(_create, library, spellings[wanted]),
    )
    _probe(name, definition)
    return BridgedMetric.all_of(definition, {})[0]


def _metrics_of(library: str) -> dict[str, _Facts]:
    import_module(library)
    if library == "piq":
        return _PIQ
    return {
        name: _Facts(
            about["metric_mode"] == "FR", not about.get("lower_better"), _parse_range(about.get("score_range"))
        )
        for name, about in import_module("pyiqa.default_model_configs").DEFAULT_CONFIGS.items()
        if about.get("metric_mode") in ("FR", "NR") and not _OF_WHOLE_SETS.fullmatch(name)
    }


def _parse_range(text: str | None) -> tuple[float | None, float | None]:
    """Parse pyiqa's "0, ~100". An end that is only usual is no bound."""
    low, _, high = (text or "").partition(",")
    ends = [float(end) if re.fullmatch(r"\s*-?[\d.]+\s*", end) else None for end in (low, high)]
    return ends[0], ends[1]


def _probe(name: str, definition: Definition) -> None:
    noise = np.random.default_rng(0).integers(256, size=(2, _PROBE_SIDE, _PROBE_SIDE, 3), dtype=np.uint8)
    try:
        with redirect_stdout(sys.stderr):
            definition.state_for({})
    except Exception as error:
        raise _lacks_weights(name, error) from error
    try:
        with redirect_stdout(sys.stderr):
            definition(*noise[: definition.images])
    except (OSError, ImportError) as error:  # some fetch their weights only now
        raise _lacks_weights(name, error) from error
    except Exception:  # it wants a face, say, which is no fault
        return


def _lacks_weights(name: str, error: Exception) -> UsageError:
    return UsageError(
        f"{name} cannot get its weights or a package ({_first_line(error)}); run it once by itself, with a network."
    )


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def _create(library: str, name: str, /) -> Callable[..., Any]:
    module = import_module(library)
    with redirect_stdout(sys.stderr):  # where they tell of their downloads
        if library == "pyiqa":
            created = module.create_metric(name)
        else:
            created = getattr(module, _PIQ_CLASSES[name])() if name in _PIQ_CLASSES else getattr(module, name)
    return created  # type: ignore[no-any-return]


def _compare(reference: Array, image: Array, state: Callable[..., Any]) -> Any:
    """A metric of another library"""
    return _apply(state, image, reference)  # both libraries take the copy first


def _judge(image: Array, state: Callable[..., Any]) -> Any:
    """A metric of another library"""
    return _apply(state, image)


def _apply(function: Callable[..., Any], *images: Array) -> Any:
    torch = import_module("torch")

    def as_tensor(image: Array) -> Any:
        rgb = np.broadcast_to(np.atleast_3d(image), (*image.shape[:2], 3)).transpose(2, 0, 1)
        return torch.from_numpy(np.ascontiguousarray(rgb[None], np.float32) / np.iinfo(image.dtype).max)

    with torch.no_grad():
        return function(*map(as_tensor, images)).item()
