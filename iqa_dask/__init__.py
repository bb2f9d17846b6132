"""Perceptual image quality for folders, buckets and zarr stores, on Dask.

The names below are the whole public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from iqa_dask.errors import IqaError, UnfinishedError, UsageError
from iqa_dask.version import __version__ as __version__

if TYPE_CHECKING:
    from iqa_dask.commands.accept import accept
    from iqa_dask.commands.audit import audit
    from iqa_dask.commands.compare import compare
    from iqa_dask.commands.demo import demo
    from iqa_dask.commands.evaluate import evaluate
    from iqa_dask.commands.export import export
    from iqa_dask.commands.fetch import fetch
    from iqa_dask.commands.filter_rows import filter_rows
    from iqa_dask.commands.functions import (
        embedding,
        free_energy,
        fsim,
        fsimc,
        gmsd,
        ms_ssim,
        nferm,
        nferm_features,
        photo,
        psnr,
        quality_map,
        sff,
        sharpness,
        sparq,
        ssim,
        ssimulacra2,
        sss,
    )
    from iqa_dask.commands.list_findings import list_findings
    from iqa_dask.commands.list_metrics import list_metrics
    from iqa_dask.commands.mark import mark
    from iqa_dask.commands.open_results import open_results
    from iqa_dask.commands.pack import pack
    from iqa_dask.commands.quarantine import quarantine
    from iqa_dask.commands.repair import repair
    from iqa_dask.commands.restore import restore
    from iqa_dask.commands.review import review
    from iqa_dask.commands.score import score
    from iqa_dask.commands.score_arrays import score_arrays
    from iqa_dask.commands.similar import similar
    from iqa_dask.commands.status import status
    from iqa_dask.commands.summarize import summarize
    from iqa_dask.commands.train import train
    from iqa_dask.metrics.definition import metric

__all__ = [
    "IqaError",
    "UnfinishedError",
    "UsageError",
    "accept",
    "audit",
    "compare",
    "demo",
    "embedding",
    "evaluate",
    "export",
    "fetch",
    "filter_rows",
    "free_energy",
    "fsim",
    "fsimc",
    "gmsd",
    "list_findings",
    "list_metrics",
    "mark",
    "metric",
    "ms_ssim",
    "nferm",
    "nferm_features",
    "open_results",
    "pack",
    "photo",
    "psnr",
    "quality_map",
    "quarantine",
    "repair",
    "restore",
    "review",
    "score",
    "score_arrays",
    "sff",
    "sharpness",
    "similar",
    "sparq",
    "ssim",
    "ssimulacra2",
    "sss",
    "status",
    "summarize",
    "train",
]

# These are named like Python's own functions, which `import *` must not replace.
_ALIASES = {"list": "list_findings", "filter": "filter_rows"}


def __getattr__(name: str) -> Any:
    name = _ALIASES.get(name, name)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "metrics.definition" if name == "metric" else f"commands.{name}"
    if not find_spec(f"{__name__}.{module}"):
        module = "commands.functions"  # each metric's function
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_ALIASES]
