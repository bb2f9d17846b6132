"""Photographs of any size, made from those inside scikit-image."""

import os
from pathlib import Path

import numpy as np
from PIL import Image, ImageChops

from tests.support.cases import image
from tests.support.pictures import compressed, save


def photograph(width, height, number=0):
    """A mosaic, so that it has a photograph's detail at full resolution."""
    tile = np.hstack([image("astronaut")[:400], image("coffee")])
    tile = np.roll(tile, (number * 37, number * 101), (0, 1))
    return np.pad(tile, ((0, max(height - 400, 0)), (0, max(width - tile.shape[1], 0)), (0, 0)), "symmetric")[
        :height, :width
    ].copy()


def pair(width, height):
    return (reference := photograph(width, height)), compressed(reference, 30)


def write_pairs(folder, count):
    """JPEGs of 768 x 512, five copies of each reference."""
    for number in range(count // 5):
        save(folder / f"masters/{number}.jpg", pixels := photograph(768, 512, number), quality=95)
        for quality in (20, 35, 50, 70, 85):
            save(folder / f"copies/{number}_q{quality}.jpg", pixels, quality=quality)


def distinct_photograph(width, height, number):
    """Lit in its own way, since the mosaics are so alike that each would be taken for a possible copy of another."""
    patches = np.random.default_rng(number).integers(100, 256, (6, 8), dtype=np.uint8)
    light = Image.fromarray(patches).resize((width, height), Image.Resampling.BICUBIC)
    return np.asarray(ImageChops.multiply(Image.fromarray(photograph(width, height, number)), light.convert("RGB")))


def write_saved_twice(folder):
    """The pictures of GB82 at 12 MP, each at the qualities 95 and 80, or mosaics without IQA_DASK_DATA."""
    if data := os.environ.get("IQA_DASK_DATA"):
        files = sorted(file for file in Path(data, "gb82").iterdir() if file.suffix in (".png", ".webp"))
        enlarged = (Image.open(file).convert("RGB").resize((4000, 3000), Image.Resampling.LANCZOS) for file in files)
        pictures = map(np.asarray, enlarged)
    else:
        pictures = (distinct_photograph(4000, 3000, number) for number in range(25))
    return [
        [save(folder / f"{number}_{quality}.jpg", pixels, quality=quality) for quality in (95, 80)]
        for number, pixels in enumerate(pictures)
    ]
