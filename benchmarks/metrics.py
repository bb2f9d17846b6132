"""One image or pair, in one thread."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from skimage.metrics import structural_similarity

import iqa_dask
from benchmarks.inputs import pair, photograph
from benchmarks.measuring import in_turn, report
from benchmarks.peers import piq_fsim, tensors
from iqa_dask.kernels.omp import Dictionary
from iqa_dask.kernels.patches import centred_patches
from iqa_dask.metrics import sparq
from iqa_dask.metrics.fsim import FsimC
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.ssimulacra2 import Ssimulacra2
from tests.support.commands import BIN
from tests.support.pictures import save


def against_piq():
    for size in ((512, 512), (768, 512)):
        _against_piq(*size)


def _against_piq(width, height):
    images, at = pair(width, height), f"{width} x {height}"
    theirs, prepared = tensors(*images), Picture(images[0])
    greys = [Picture(pixels).grey.plane.astype(np.uint8) for pixels in images]
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    piq_c, new, again, piq, sff, sss, nferm, skimage, ssim = in_turn(
        lambda: piq_fsim(*theirs),
        lambda: iqa_dask.fsimc(*images),
        lambda: FsimC().score(prepared, Picture(images[1])),
        lambda: piq_fsim(*theirs, chromatic=False),
        lambda: iqa_dask.sff(*images),
        lambda: iqa_dask.sss(*images),
        lambda: iqa_dask.nferm(images[1]),
        lambda: structural_similarity(*greys, **wang),
        lambda: iqa_dask.ssim(*greys),
    )
    report(f"FSIMc, new {at} pair: times faster than piq", piq_c / new, at_least=12, times=(new, piq_c))
    report(f"FSIMc, {at}, reference prepared: times faster than piq", piq_c / again, at_least=12, times=(again, piq_c))
    report(f"SFF, {at}: times faster than piq's FSIM", piq / sff, at_least=40, times=(sff, piq))
    report(f"SSIM, {at}: times faster than scikit-image", skimage / ssim, at_least=4, times=(ssim, skimage))
    if width == height:
        report(f"SSS, new {at} pair: times faster than piq's FSIM", piq / sss, at_least=8, times=(sss, piq))
        report(f"NFERM, {at}: times faster than piq's FSIM", piq / nferm, at_least=6, times=(nferm, piq))


def ssimulacra2():
    from ssimulacra2 import compute_ssimulacra2

    small, large = pair(512, 512), pair(4000, 3000)
    theirs, prepared = tensors(*small), Picture(small[0])
    piq, new, again, at_12_megapixels = in_turn(
        lambda: piq_fsim(*theirs, chromatic=False),
        lambda: iqa_dask.ssimulacra2(*small),
        lambda: Ssimulacra2().score(prepared, Picture(small[1])),
        lambda: iqa_dask.ssimulacra2(*large),
    )
    report("SSIMULACRA 2, new 512 x 512 pair: times faster than piq's FSIM", piq / new, at_least=10, times=(new, piq))
    report("  with the reference prepared", piq / again, times=(again, piq))
    for_a_pixel = at_12_megapixels / new * 512**2 / 12e6
    report("  time for a pixel at 12 MP, over that", for_a_pixel, at_most=1.3, times=(at_12_megapixels, new))
    with tempfile.TemporaryDirectory() as folder:
        files = [str(save(Path(folder, f"{number}.png"), pixels)) for number, pixels in enumerate(small)]
        ours, package = in_turn(lambda: iqa_dask.ssimulacra2(*files), lambda: compute_ssimulacra2(*files), rounds=5)
    report("  from PNG files: times faster than the package on PyPI", package / ours, times=(ours, package))


def against_spams():
    import spams

    images = pair(512, 512)
    view = Picture(images[0]).grey.downscaled(2, mirror=True)
    atoms = sparq._prepare(view, sparq.Sparq()).dictionary.atoms
    signals = centred_patches(view.plane, np.random.default_rng(0).permutation(246 * 246)[:48_000], 11)
    if not spams.omp(signals.T, atoms.T, L=12, numThreads=1).nnz:
        # In some processes its single-precision coder returns nothing, and does so quickly.
        if (tries := int(os.environ.get("SPAMS_TRIES", "1"))) >= 5:
            sys.exit(f"SPAMS coded nothing in {tries} processes, so there is no ratio to it.")
        os.execve(sys.executable, sys.orig_argv, os.environ | {"SPAMS_TRIES": str(tries + 1)})
    theirs, omp, whole = in_turn(
        lambda: spams.omp(signals.T, atoms.T, L=12, numThreads=1),
        lambda: Dictionary(atoms).code(signals, 12),
        lambda: iqa_dask.sparq(*images),
        rounds=9,
    )
    report("OMP, 121 x 242, 12 atoms: times faster than SPAMS", theirs / omp, at_least=6, times=(omp, theirs))
    report(
        "SPARQ, new 512 x 512 pair: time over SPAMS coding 48,000 signals",
        whole / theirs,
        at_most=0.7,
        times=(whole, theirs),
    )


def at_12_megapixels():
    images, small = pair(4000, 3000), photograph(512, 512)
    theirs = tensors(*images)
    piq, ours = in_turn(lambda: piq_fsim(*theirs), lambda: iqa_dask.fsimc(*images), rounds=9)
    report("FSIMc, new 12 MP pair: times faster than piq", piq / ours, at_least=6, times=(ours, piq))
    large, little = in_turn(lambda: iqa_dask.nferm(images[0]), lambda: iqa_dask.nferm(small), rounds=3)
    report(
        "NFERM: time for a pixel at 12 MP over that at 512 x 512",
        large / little * 512**2 / 12e6,
        at_most=1.2,
        times=(large, little),
    )


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        files = [save(Path(folder, f"{number}.png"), pixels) for number, pixels in enumerate(pair(256, 256))]
        commands = [BIN / "iqa-dask", "compare", *files], [sys.executable, "-c", "import torch"]
        ours, torch = in_turn(
            *(lambda command=command: subprocess.check_output(command) for command in commands), rounds=7
        )
    report("compare, one small pair: time over importing PyTorch", ours / torch, at_most=1, times=(ours, torch))
