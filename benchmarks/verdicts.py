"""From the images of IQA_DASK_DATA: what is called poor, and how well causes are named."""

import os
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import iqa_dask
from iqa_dask.images.loading import picture_of
from tests.support import copies
from tests.support.pictures import encoded

_CAUSE = {"jpeg": "compression", "webp": "compression", "avif": "compression", "jxl": "compression"}


def _write_copies(root, master):
    """Each in a folder that is named after its setting or its cause. The manifest's lines are returned."""
    pixels, lines = np.array(picture_of(master, None).eight_bit.rgb), []
    name = f"{master.parent.name}-{master.stem}"

    def write(label, number, extension, data, reference=master):
        (file := root / f"{name}-{label}-{number}.{extension}").write_bytes(data)
        lines.append(f"{file},{reference},{master.parent.name},{label},{number}")

    for codec, qualities in copies.SETTINGS.items():
        for quality in qualities:
            write(codec, quality, codec, copies.encoded_as(pixels, codec, quality))
    for cause, ways in copies.FAULTS.items():
        for number, spoil in enumerate(ways):
            write(cause, number, "jpg", encoded(np.ascontiguousarray(spoil(pixels)), "JPEG", quality=90))
    for number, space in enumerate(copies.WIDE_GAMUTS):
        tagged, untagged = copies.in_wide_gamut(pixels, space)
        (reference := root / f"{name}-{number}.png").write_bytes(tagged)
        write("lost colour profile", number, "jpg", untagged, reference)
    return lines


def _scored(root):
    masters = sorted(Path(os.environ["IQA_DASK_DATA"]).resolve().glob("gb82*/*.png"))
    with ProcessPoolExecutor() as pool:
        lines = [line for some in pool.map(_write_copies, [root] * len(masters), masters) for line in some]
    (root / "copies.csv").write_text("\n".join(["image,reference,collection,made,setting", *lines]))
    return iqa_dask.score(root / "copies.csv", metrics="ssimulacra2").to_dataframe()


def _print_tables(rows):
    for codec in copies.SETTINGS:
        for setting, group in rows[rows.made == codec].groupby("setting"):
            parts = [part for _, part in group.groupby("collection")]
            cells = [f"{part.ssimulacra2.median():.0f} | {part.poor.mean():.0%}" for part in parts]
            print(f"| {codec} {setting} | {' | '.join(cells)} |")
    # Where a cause matters: the copy is poor, or has lost its profile.
    rows = rows.assign(truth=rows.made.replace(_CAUSE))
    rows = rows[rows.poor | (rows.truth == "lost colour profile")]
    for cause, group in rows.groupby("truth"):
        named = rows[rows.ssimulacra2_causes == cause]
        figures = (
            f"{len(group)} | {(named.truth == cause).mean():.2f} | {(group.ssimulacra2_causes == cause).mean():.2f}"
        )
        print(f"| {cause} | {figures} |", dict(Counter(group.ssimulacra2_causes).most_common()))


def settings_and_causes():
    if not os.environ.get("IQA_DASK_DATA"):
        print("The tables of verdicts need IQA_DASK_DATA.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        _print_tables(_scored(Path(scratch)))
