"""Perceptual image quality for folders, buckets and zarr stores, on Dask.

The names below are the whole public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from iqa_dask.errors import IqaError, UnfinishedError, UsageError
from iqa_dask.version import __version__ as __version__

if TYPE_CHECKING:
    from iqa_dask.commands.accept import accept
    from iqa_dask.commands.audit import audit
    from iqa_dask.commands.evaluate import evaluate
    from iqa_dask.commands.functions import (
        free_energy,
        fsim,
        fsimc,
        gmsd,
        ms_ssim,
        nferm,
        nferm_features,
        photo,
        psnr,
        sff,
        sparq,
        ssim,
        ssimulacra2,
        sss,
    )
    from iqa_dask.commands.open_results import open_results
    from iqa_dask.commands.pack import pack
    from iqa_dask.commands.score import score
    from iqa_dask.commands.score_arrays import score_arrays
    from iqa_dask.commands.summarize import summarize
    from iqa_dask.commands.train import train
    from iqa_dask.metrics.user import metric

__all__ = [
    "IqaError",
    "UnfinishedError",
    "UsageError",
    "accept",
    "audit",
    "evaluate",
    "free_energy",
    "fsim",
    "fsimc",
    "gmsd",
    "metric",
    "ms_ssim",
    "nferm",
    "nferm_features",
    "open_results",
    "pack",
    "photo",
    "psnr",
    "score",
    "score_arrays",
    "sff",
    "sparq",
    "ssim",
    "ssimulacra2",
    "sss",
    "summarize",
    "train",
]

_COMMANDS = ("accept", "audit", "evaluate", "open_results", "pack", "score", "score_arrays", "summarize", "train")
_MODULES = {"metric": "metrics.user"} | {name: f"commands.{name}" for name in _COMMANDS}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "commands.functions")  # each metric's function
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return list(__all__)
