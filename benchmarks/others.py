"""The other programs that compute what we do: pyiqa, libjxl's ssimulacra2 and imagededup."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import iqa_dask
from benchmarks.inputs import pair
from benchmarks.measuring import in_turn, report
from benchmarks.peers import tensors
from tests.support.commands import BIN
from tests.support.pictures import save
from tests.support.without_operators import sitecustomize as without_operators

# Ours, and pyiqa's name for the same computation with the settings that make it so.
_SHARED = {
    "fsimc": ("fsim", {}),
    "fsim": ("fsim", {"chromatic": False}),
    "ssim": ("ssim", {}),
    "ms_ssim": ("ms_ssim", {}),
    "gmsd": ("gmsd", {}),
    "psnr": ("psnr", {}),
}


def against_pyiqa():
    """Its tensors are made beforehand, and ours are given arrays."""
    os.environ["HF_HUB_OFFLINE"] = "1"
    without_operators.apply()
    import pyiqa
    import torch

    torch.set_num_threads(1)
    images = pair(512, 512)
    reference, copy = tensors(*images)
    for ours, (name, settings) in _SHARED.items():
        metric = pyiqa.create_metric(name, device="cpu", **settings)
        calls = partial(getattr(iqa_dask, ours), *images), partial(torch.inference_mode()(metric), copy, reference)
        now, theirs = in_turn(*calls)
        report(f"{ours}, new 512 x 512 pair: times faster than pyiqa", theirs / now, times=(now, theirs))


def against_libjxl():
    """Its program takes one pair a call, so both its start and our function's decoding are counted."""
    others = os.pathsep.join(folder for folder in os.get_exec_path() if Path(folder) != BIN)  # not the one of PyPI
    if not (program := shutil.which("ssimulacra2", path=others)):
        print("libjxl's ssimulacra2 is not on the PATH. Debian 13 has it in libjxl-devtools.")
        return
    with tempfile.TemporaryDirectory() as folder:
        for title, size, rounds in (("512 x 512", (512, 512), 15), ("12 MP", (4000, 3000), 3)):
            files = [str(save(Path(folder, f"{number}.png"), pixels)) for number, pixels in enumerate(pair(*size))]
            by_us, by_them = partial(iqa_dask.ssimulacra2, *files), partial(subprocess.check_output, [program, *files])
            now, theirs = in_turn(by_us, by_them, rounds=rounds)
            report(f"SSIMULACRA 2, PNGs of {title}: times faster than libjxl", theirs / now, times=(now, theirs))
            report("  the difference between the scores", abs(by_us() - float(by_them())))
        command = partial(subprocess.check_output, [BIN / "iqa-dask", "compare", *files, "--metrics", "ssimulacra2"])
        now, theirs = in_turn(command, by_them, rounds=3)
        report("  the command compare, with its start-up", theirs / now, times=(now, theirs))


def by_imagededup(folder):
    """Find copies by its perceptual hash, which needs no download, on two processes and at its default distance."""
    without_operators.apply()
    from imagededup.methods import PHash

    hasher = PHash(verbose=False)
    hashes = hasher.encode_images(str(folder), num_enc_workers=2)
    return hasher.find_duplicates(encoding_map=hashes, num_dist_workers=2)


if __name__ == "__main__":
    by_imagededup(sys.argv[1])
