"""The pictures that the shipped head learns from, and their features."""

import csv
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.stats import rankdata

from iqa_dask.images.loading import picture_of
from iqa_dask.metrics.photo import pretrained
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.backbone import weights
from iqa_dask.models.backbone.network import BACKBONE
from recipes.photo_head import faults
from recipes.photo_head.rendering import render_pages, scanned

COLLECTIONS = {"biq2021": 100, "in_the_wild": 1}  # and what takes their opinions to 0 to 100
SOUND_ABOVE = 0.55  # of a collection's ranks: a photograph that people like has no plain fault
_SPOILED, _WITH_LOOKS, _CROPS_A_SCREEN = 2600, 500, 8


class Sample(NamedTuple):
    """Samples of one file never fall on both sides of a split."""

    role: str  # rated, small, spoiled, look, rendered, screen or crop
    file: Path
    kind: str = "photograph"
    collection: str = ""
    opinion: float = np.nan
    rank: float = np.nan


def listed(data, work):
    rated = [sample for name in COLLECTIONS for sample in _rated(data, name)]
    sound = [sample for sample in rated if sample.rank > SOUND_ABOVE]
    sound = [sound[at] for at in np.random.default_rng(0).permutation(len(sound))] * 3
    screens = sorted(data.glob("gb82_screens/*.png"))
    return [
        *rated,
        *(sample._replace(role="small") for sample in rated),
        *(sample._replace(role="spoiled") for sample in sound[:_SPOILED]),
        *(sample._replace(role="look") for sample in sound[-_WITH_LOOKS:]),
        *(Sample("rendered", file, kind) for kind, file in render_pages(work, [one.file for one in rated[:2200]])),
        *(Sample("screen", file, "screenshot") for file in screens),
        *(Sample("crop", file, "screenshot") for file in screens * _CROPS_A_SCREEN),
    ]


def measured(samples):
    """Their features, and the severities of the faults that they were given."""
    with ProcessPoolExecutor() as pool:
        features, severities = zip(*pool.map(_measure, samples, range(len(samples)), chunksize=50), strict=True)
    return np.array(features), np.array(severities)


def pixels_of(sample, number):
    random, pixels = np.random.default_rng(number), picture_of(sample.file, None).eight_bit.rgb
    severities = dict.fromkeys(pretrained.FAULTS, 0.0)
    if sample.role in ("spoiled", "look"):
        pixels = _spoiled(pixels, severities, random, has_look=sample.role == "look")
    if sample.kind == "document" and random.random() < 0.8:
        pixels = scanned(pixels, random)
    if sample.role == "crop" or (sample.role == "rendered" and random.random() < 0.15):
        pixels = _cropped(pixels, random)
    if sample.role == "small" or (sample.role not in ("rated", "screen") and random.random() < 0.2):
        pixels = _small(pixels[:, ::-1] if sample.role == "small" else pixels, random)
    return pixels, list(severities.values())


def _rated(data, name):
    with (data / name / "photos.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    opinions = [float(row["mos"]) * COLLECTIONS[name] for row in rows]
    return [
        Sample("rated", data / name / row["image"], "photograph", name, opinion, rank)
        for row, opinion, rank in zip(rows, opinions, rankdata(opinions) / len(rows), strict=True)
    ]


def _measure(sample, number):
    BACKBONE.use_weights(weights.find())
    pixels, severities = pixels_of(sample, number)
    return pretrained.features(Picture(pixels)), severities


def _spoiled(pixels, severities, random, has_look):
    if has_look:
        return faults.from_camera(random.choice(faults.LOOKS)(pixels, random), random)
    # Shake and missed focus are the hardest to tell apart, and matter most.
    chosen = {random.choice([*faults.FAULTS, "shaken", "shaken", "blurred"])}
    if random.random() < 0.3:
        chosen.add(random.choice(["too dark", "noisy"] if "blown out" not in chosen else ["noisy"]))
    for name in (name for name in faults.FAULTS if name in chosen):
        pixels, severities[name] = faults.FAULTS[name](pixels, random)
    return pixels if "heavily compressed" in chosen else faults.from_camera(pixels, random)


def _cropped(pixels, random):
    height, width = (round(side * random.uniform(0.45, 0.9)) for side in pixels.shape[:2])
    top, left = random.integers(len(pixels) - height) // 2, random.integers(pixels.shape[1] - width) // 2
    return pixels[top : top + height, left : left + width]


def _small(pixels, random):
    """As a training corpus would hold it."""
    scale = random.choice([168, 196, 224, 224, 224, 256, 256, 320]) / np.sqrt(pixels.shape[0] * pixels.shape[1])
    resampling = random.choice([Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
    image = Image.fromarray(pixels).resize((round(pixels.shape[1] * scale), round(len(pixels) * scale)), resampling)
    return faults.recompressed(np.asarray(image), int(random.integers(75, 99)))
