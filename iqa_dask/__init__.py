"""Perceptual image quality for folders, buckets and zarr stores, on Dask.

The names below are the whole public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from iqa_dask.errors import IqaError, UnfinishedError, UsageError

__version__ = "0.2.0"

if TYPE_CHECKING:
    from iqa_dask.workflows.accept import accept
    from iqa_dask.workflows.arrays import score_arrays
    from iqa_dask.workflows.audit import audit
    from iqa_dask.workflows.evaluate import evaluate
    from iqa_dask.workflows.functions import (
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
    from iqa_dask.workflows.metrics import metric
    from iqa_dask.workflows.pack import pack
    from iqa_dask.workflows.results import open_results
    from iqa_dask.workflows.score import score
    from iqa_dask.workflows.summarize import summarize
    from iqa_dask.workflows.train import train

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

_WORKFLOWS = {
    "metric": "metrics",
    "open_results": "results",
    "score_arrays": "arrays",
    **{name: name for name in ("accept", "audit", "evaluate", "pack", "score", "summarize", "train")},
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.workflows.{_WORKFLOWS.get(name, 'functions')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
