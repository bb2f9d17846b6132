"""Each photograph of IQA_DASK_DATA alone with one copy of it: which of the two is called waste."""

import os
import random
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from PIL import Image

from benchmarks.duplicates import HELD_OUT, shuffled_photographs
from benchmarks.measuring import report
from tests.support.near_copies import fate_of_the_copy, remade

_PLAIN = ["shrunk", "JPEG", "WebP"]


def _by_pillow(original, chance):
    filters = [Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BILINEAR, Image.Resampling.HAMMING]

    def copy(factor=1, **options):
        return remade(original, factor, chance.choice(filters), quality=chance.randint(60, 95), **options)

    return {
        "enlarged": copy(chance.uniform(1.05, 2)),
        "shrunk": copy(chance.uniform(0.3, 0.95)),
        "shrunk and sharpened": copy(chance.uniform(0.3, 0.95), sharpening=chance.randint(40, 150)),
        "sharpened": copy(sharpening=chance.randint(40, 150)),
        "JPEG": copy(),
        "WebP": copy(form="WEBP"),
    }


def _made_by(command, original, ending):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "original").write_bytes(original)
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        return Path(folder, f"copy.{ending}").read_bytes()


def _by_imagemagick(original, chance):
    def copy(steps="", ending="jpg"):
        return _made_by(f"convert original {steps} -quality {chance.randint(60, 95)} copy.{ending}", original, ending)

    def resized(least, most):
        return f"{chance.choice(['-resize', '-resize', '-scale', '-sample'])} {chance.randint(least, most)}%"

    return {
        "enlarged": copy(resized(105, 200), chance.choice(["jpg", "jpg", "png"])),
        "enlarged and sharpened": copy(f"-resize {chance.randint(105, 200)}% -unsharp 0x1"),
        "shrunk": copy(f"-resize {chance.randint(30, 95)}%"),
        "shrunk and sharpened": copy(f"-resize {chance.randint(30, 95)}% -unsharp 0x0.75+0.75+0.008"),
        "sharpened": copy("-sharpen 0x1", chance.choice(["jpg", "jpg", "png", "webp"])),
        "JPEG": copy(),
        "WebP": copy(ending="webp"),
    }


def _by_vips(original, chance):
    def copy(operation, arguments="", ending="jpg"):
        command = f"vips {operation} original copy.{ending}[Q={chance.randint(60, 95)}] {arguments}"
        return _made_by(command, original, ending)

    kernel = chance.choice(["lanczos3", "cubic", "linear", "nearest"])
    return {
        "enlarged": copy("resize", f"{chance.uniform(1.05, 2)} --kernel {kernel}", chance.choice(["jpg", "webp"])),
        "shrunk": copy("resize", chance.uniform(0.3, 0.95)),
        "sharpened": copy("sharpen", "--sigma 1"),
        "JPEG": copy("copy"),
        "WebP": copy("copy", ending="webp"),
    }


def pairs(maker, photographs):
    """Some originals are shrunk first, so that they are lossless or fine JPEGs."""
    chance = random.Random(0)
    for photograph in shuffled_photographs(chance)[photographs]:
        file = photograph.read_bytes()
        original = chance.choice([file, remade(file, 0.7, form="PNG"), remade(file, 0.7, quality=94)])
        for way, copy in maker(original, chance).items():
            yield way, original, copy


def _trial(maker, photographs):
    if not os.environ.get("IQA_DASK_DATA"):
        print("Telling originals from copies needs IQA_DASK_DATA.")
        return
    ways, originals, copies = zip(*pairs(maker, photographs), strict=True)
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame({"way": ways, "fate": pool.map(fate_of_the_copy, originals, copies, chunksize=20)})
    print(pd.crosstab(table.way, table.fate, margins=True).to_string())
    lost = (table.fate == "the original is waste").sum()
    report(f"Of {len(table):,} pairs, those whose original is called waste", lost, at_most=0)
    plain = table.fate[table.way.isin(_PLAIN)]
    is_listed = ~plain.str.contains("related|not found|original is waste")
    report(
        f"Of {len(plain):,} plainly shrunk or recompressed copies, the share listed", is_listed.mean(), at_least=0.95
    )


def copies_by_pillow():
    _trial(_by_pillow, HELD_OUT)


def copies_by_imagemagick_and_vips():
    for program, maker in (("convert", _by_imagemagick), ("vips", _by_vips)):
        if shutil.which(program):
            _trial(maker, slice(HELD_OUT.start, HELD_OUT.start + 150))
        else:
            print(f"This trial needs the program {program}.")
