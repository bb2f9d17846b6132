"""How often crops and softness are found in photographs of the rated data."""

import csv
import os
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import iqa_dask
from benchmarks.measuring import report
from iqa_dask.metrics.sharpness import SOFT_BELOW
from tests.support import reframing
from tests.support.pictures import blurred, compressed, noisy, save


def reframed_photographs():
    """Through a whole audit, on photographs that no rule was chosen on."""
    files = sorted(Path(os.environ["IQA_DASK_DATA"]).glob("in_the_wild/images/*"))
    chance = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        (archive := Path(scratch, "archive")).mkdir()
        for number, index in enumerate(chance.permutation(len(files))[:150]):
            picture = Image.open(files[index]).convert("RGB")
            picture.save(archive / f"{number}-a.jpg", quality=92)
            reframing.reframed(picture, reframing.KINDS[number % 3], chance).save(
                archive / f"{number}-b.jpg", quality=85
            )
        counts = iqa_dask.audit(archive, out=Path(scratch, "audits"))["counts"]
        with Path(scratch, "audits/latest/duplicates.csv").open() as file:
            groups = {row["image"]: row["group"] for row in csv.DictReader(file)}
    found = [groups.get(f"{number}-a.jpg", "a") == groups.get(f"{number}-b.jpg", "b") for number in range(150)]
    report("Crops, borders and turns that join their originals", np.mean(found), at_least=0.9)
    report("  of those, called waste", counts["duplicate"] + counts["near_duplicate"], at_most=0)
    pairs = {(group, name.partition("-")[0]) for name, group in groups.items()}
    report("  other photographs in those groups", len(pairs) - len(set(groups.values())), at_most=3)


def distinct_shots():
    """Of the scenes of INRIA Holidays: among themselves, and then against the first shot of each."""
    folder = Path(os.environ["IQA_DASK_DATA"], "holidays")
    with tempfile.TemporaryDirectory() as scratch:
        counts = iqa_dask.audit(folder, out=Path(scratch, "all"))["counts"]
        with Path(scratch, "all/latest/duplicates.csv").open() as file:
            grouped = sum(row["keep"] == "false" for row in csv.DictReader(file))
        iqa_dask.audit(folder, out=(firsts := Path(scratch, "firsts")), include=["*00.jpg"])
        later = iqa_dask.audit(folder, out=Path(scratch, "later"), exclude=["*00.jpg"], against=firsts)["counts"]
    report(f"Of {counts['total']} distinct shots: put with another", grouped / counts["total"], at_most=0.02)
    report("  called waste", counts["duplicate"] + counts["near_duplicate"], at_most=0)
    report(f"Of {later['total']} later shots: overlap with a first", later["overlap"] / later["total"], at_most=0.02)


def poor_when_softened():
    """Through a whole job, where a picture that is taken for a document is not judged."""
    with tempfile.TemporaryDirectory() as scratch:
        for file in _sharp_files():
            save(Path(scratch, file.name), blurred(np.asarray(Image.open(file)), 2.5), quality=92)
        softened = iqa_dask.score(scratch, metrics="photo").poor.values
    report(f"Of {len(softened)} sharp photographs, blurred by 2.5: poor", softened.mean(), at_least=0.8)
    report("  as they are", iqa_dask.score(_sharp_files(), metrics="photo").poor.values.mean(), at_most=0.02)


def _sharp_files():
    folder = Path(os.environ["IQA_DASK_DATA"], "full_size")
    return [*sorted(folder.glob("sharp/*")), *sorted(folder.glob("triplets/*_S.*"))]


def softened_photographs():
    folder, files = Path(os.environ["IQA_DASK_DATA"], "full_size"), _sharp_files()
    treatments = {
        "as they are": lambda pixels: pixels,
        "at JPEG quality 25": lambda pixels: compressed(pixels, 25),
        "blurred by 2.5": lambda pixels: blurred(pixels, 2.5),
        "blurred by 2.5, with noise": lambda pixels: noisy(blurred(pixels, 2.5), 4),
        "blurred by 2.5, at JPEG quality 30": lambda pixels: compressed(blurred(pixels, 2.5), 30),
        "blurred by 2": lambda pixels: blurred(pixels, 2),
    }
    for title, treat in treatments.items():
        soft = sum(_is_soft(treat(np.asarray(Image.open(file)))) for file in files)
        report(f"Of {len(files)} sharp photographs, {title}: called soft", soft)
    report(
        "Of 6 frames that are out of focus or shaken: called soft", sum(map(_is_soft, folder.glob("triplets/*_[FM].*")))
    )


def _is_soft(image):
    try:
        return iqa_dask.sharpness(image) < SOFT_BELOW
    except iqa_dask.UsageError:  # there is nothing to judge
        return False
