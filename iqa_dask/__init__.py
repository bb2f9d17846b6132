"""Perceptual image quality for folders, buckets and zarr stores, on Dask.

The names below are the whole public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from iqa_dask.errors import IqaError, UnfinishedError, UsageError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from iqa_dask.metrics.free_energy import free_energy
    from iqa_dask.metrics.fsim import fsim, fsimc
    from iqa_dask.metrics.gmsd import gmsd
    from iqa_dask.metrics.ms_ssim import ms_ssim
    from iqa_dask.metrics.nferm import nferm, nferm_features
    from iqa_dask.metrics.photo import photo
    from iqa_dask.metrics.psnr import psnr
    from iqa_dask.metrics.sff import sff
    from iqa_dask.metrics.sparq import sparq
    from iqa_dask.metrics.ssim import ssim
    from iqa_dask.metrics.sss import sss
    from iqa_dask.workflows.arrays import score_arrays
    from iqa_dask.workflows.audit import audit
    from iqa_dask.workflows.evaluate import evaluate
    from iqa_dask.workflows.pack import pack
    from iqa_dask.workflows.results import open_results
    from iqa_dask.workflows.score import score
    from iqa_dask.workflows.train import train

__all__ = [
    "IqaError",
    "UnfinishedError",
    "UsageError",
    "audit",
    "evaluate",
    "free_energy",
    "fsim",
    "fsimc",
    "gmsd",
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
    "sss",
    "train",
]

_MODULES = {
    "fsimc": "metrics.fsim",
    "nferm_features": "metrics.nferm",
    "open_results": "workflows.results",
    "score_arrays": "workflows.arrays",
} | {name: f"workflows.{name}" for name in ("audit", "evaluate", "pack", "score", "train")}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, f'metrics.{name}')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
