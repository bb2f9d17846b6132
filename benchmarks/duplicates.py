"""Finding copies: how well, among the photographs of IQA_DASK_DATA, and at what cost among ten million hashes."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from PIL import Image

import iqa_dask
from benchmarks.measuring import peak_gigabytes, report
from benchmarks.synthetic import Corner
from iqa_dask.audits.duplicates.index import candidate_pairs, clusters_of
from iqa_dask.database.connection import open_database
from iqa_dask.metrics import registry
from tests.support.near_copies import COPIES, EDITS, extension_of

HELD_OUT = slice(300, 650)  # of the photographs, shuffled. The rules were developed on others.
_DISTANCES = 2, 4, 8, 12, 16, 20, 26, 31
_SLICE = 40_000  # whose copies, one in twenty, divide evenly among the distances


def shuffled_photographs(chance):
    data = Path(os.environ["IQA_DASK_DATA"])
    photographs = sorted([*data.glob("biq2021/images/*"), *data.glob("in_the_wild/images/*")])
    chance.shuffle(photographs)
    return photographs


def _write_archive(folder, copied, others=slice(None)):
    """Names and dates are random, so that only the pixels can tell the original."""
    chance, files = random.Random(0), []
    photographs = shuffled_photographs(chance)
    for photograph in photographs[others]:
        made = {"original": photograph.read_bytes()}
        if photograph in photographs[copied]:
            image = Image.open(photograph).convert("RGB")
            made |= {way: (COPIES | EDITS)[way](image) for way in chance.sample([*COPIES, *EDITS], 3)}
        for way, content in made.items():
            (file := folder / f"{chance.getrandbits(48):015}.{extension_of(content)}").write_bytes(content)
            os.utime(file, (0, chance.randrange(10**9)))
            files.append({"image": file.name, "photograph": photograph.name, "way": way})
    return pd.DataFrame(files)


def _judged(files, groups):
    """Each copy, with whether it is in its original's group, and whether that original is kept."""
    files = files.merge(groups, how="left")
    originals = files[files.way == "original"].set_index("photograph")
    copies = files[files.way != "original"]
    return files, copies.assign(
        found=copies.group == copies.photograph.map(originals.group),
        is_kept=copies.photograph.map(originals.keep).eq(True),
    )


def _audited(folder, out):
    registry.METRICS["corner"], registry.FOR_AUDITS = Corner, "corner"
    iqa_dask.audit(folder, out=out)
    return pd.read_csv(out / "latest/duplicates.csv")


def _by_cleanvision(folder):
    import cleanvision

    (lab := cleanvision.Imagelab(str(folder))).find_issues({"near_duplicates": {}}, n_jobs=2, verbose=False)
    sets = enumerate(lab.info["near_duplicates"]["sets"])
    return pd.DataFrame({"group": at, "image": Path(file).name, "keep": False} for at, files in sets for file in files)


def _print_figures(files, copies):
    by_way = copies.assign(waste=copies.kind.isin(["near", "exact"]) & copies.keep.eq(False)).groupby("way")
    print(by_way.agg(count=("found", "size"), found=("found", "mean"), called_waste=("waste", "mean")).round(3))
    report(f"Of {len(copies):,} copies, the share found", copies.found.mean(), at_least=0.97)
    kept = copies[copies.found].groupby("photograph").is_kept.first()
    report(f"Of {len(kept):,} groups, the share that keeps the original", kept.mean(), at_least=0.98)
    originals = files[files.way == "original"]
    print(
        f"Originals called waste: {originals.copy_of.notna().sum()}. Groups with several photographs, to be looked at:"
    )
    for _, group in files.groupby("group"):
        if group.photograph.nunique() > 1:
            print("  ", group[group.way == "original"][["photograph", "kind", "why"]].values.tolist())


def among_real_photographs():
    if not os.environ.get("IQA_DASK_DATA"):
        print("The accuracy of finding copies needs IQA_DASK_DATA.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "archive")).mkdir()
        files = _write_archive(folder, HELD_OUT)
        _print_figures(*_judged(files, _audited(folder, Path(scratch, "audits"))))
        report("The share that cleanvision finds", _judged(files, _by_cleanvision(folder))[1].found.mean())
        _report_imagededup(files, folder)


def _report_imagededup(files, folder):
    from benchmarks.others import by_imagededup

    near, photograph_of = by_imagededup(folder), files.set_index("image").photograph
    original_of = files[files.way == "original"].set_index("photograph").image
    copies = files[files.way != "original"].image
    found = [original_of[photograph_of[copy]] in near.get(copy, ()) for copy in copies]
    report("The share that imagededup finds", np.mean(found))
    wrong = sum(photograph_of[one] != photograph_of[other] for one, others in near.items() for other in others)
    report("  its pairs of two photographs", wrong / 2)


def _hashes(start, count):
    """Scenes of very unequal popularity, whose shots differ by some 80 bits.

    Every twentieth is a copy of the one before.
    """
    chance = np.random.default_rng(start)
    scenes = np.random.default_rng(0).integers(2, size=(4096, 256), dtype=np.uint8)
    bits = scenes[np.minimum(chance.zipf(1.2, count), 4096) - 1] ^ (
        chance.integers(256, size=(count, 256), dtype=np.uint8) < 50
    )
    bits[chance.random(count) < 0.5] ^= chance.integers(2, size=256, dtype=np.uint8)
    turns = chance.integers(8, size=count, dtype=np.uint8)
    places = chance.random((count // 20, 256)).argsort(axis=1)
    distances = np.resize(_DISTANCES, count // 20)
    bits[1::20], turns[1::20] = bits[::20] ^ (places < distances[:, None]), turns[::20]
    stored = np.column_stack([np.packbits(bits, axis=1), turns])
    return pa.table({"row": np.arange(start, start + count), "hash": pa.array(map(bytes, stored), pa.large_binary())})


def _group(count):
    with open_database() as database:
        slices = (_hashes(start, _SLICE) for start in range(0, count, _SLICE))
        hashes = database.from_slices("hashes", _hashes(0, 20).schema, slices)
        started = time.perf_counter()
        clusters = clusters_of(candidate_pairs(hashes))
        seconds = time.perf_counter() - started
        found = database.fetch_rows(
            f"""SELECT copy.row % {_SLICE} // 20 % {len(_DISTANCES)} AS place, count(*) AS count
            FROM {clusters} AS copy JOIN {clusters} AS original ON original.row = copy.row - 1
            WHERE copy.row % 20 = 1 AND copy.cluster = original.cluster GROUP BY place ORDER BY place"""
        )
    shares = {_DISTANCES[one["place"]]: round(one["count"] * 20 * len(_DISTANCES) / count, 3) for one in found}
    print(f"Among {count:,} hashes, the share of copies found by their distance in bits: {shares}", file=sys.stderr)
    print(seconds, peak_gigabytes())


def ten_million_hashes():
    def grouped(count):
        script = f"from benchmarks.duplicates import _group; _group({count})"
        return map(float, subprocess.check_output([sys.executable, "-c", script]).split())

    (small, small_peak), (large, large_peak) = grouped(10**6), grouped(10**7)
    report("Grouping 10 million hashes: peak memory", large_peak, at_most=1.5, unit=" GB")
    report("  that over the peak on a million", large_peak / small_peak, at_most=1.3)
    report("  time for a hash, over that among a million", large / small / 10, at_most=1.3, times=(large, small))
