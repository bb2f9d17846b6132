"""What others would run. These belong to the benchmarks alone."""

import sys
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np


@cache
def _piq():
    sys.modules["torchvision"] = sys.modules["torchvision.models"] = MagicMock()  # only its other metrics use it
    import piq
    import torch

    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    return piq, torch


def tensors(*images):
    return [_piq()[1].from_numpy(np.array(pixels)).permute(2, 0, 1)[None].float() / 255 for pixels in images]


def piq_fsim(reference, copy, chromatic=True):
    return _piq()[0].fsim(reference, copy, chromatic=chromatic).item()


def with_piq(reference):
    from PIL import Image

    (original,) = tensors(Image.open(reference))
    return [piq_fsim(original, *tensors(Image.open(copy))) for copy in _copies(reference)]


def with_our_functions(reference):
    """As well as it can be done: the fast decoder, and the reference prepared once."""
    from iqa_dask.images.decode import Opened, Rules
    from iqa_dask.metrics.fsim import FsimC
    from iqa_dask.metrics.picture import Picture

    original, *copies = (
        Picture(Opened(file.read_bytes(), Rules()).pixels()) for file in (reference, *_copies(reference))
    )
    return [FsimC().score(original, copy).value for copy in copies]


def pool():
    return get_context("spawn").Pool(2)


def _copies(reference):
    return [reference.parents[1] / f"copies/{reference.stem}_q{quality}.jpg" for quality in (20, 35, 50, 70, 85)]


if __name__ == "__main__":
    with pool() as processes:
        processes.map(with_piq, sorted(Path(sys.argv[1]).glob("masters/*")), 4)
