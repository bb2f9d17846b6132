"""Audits of 12 MP JPEGs."""

import hashlib
import io
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import iqa_dask
from benchmarks.inputs import distinct_photograph, photograph, write_saved_twice
from benchmarks.measuring import in_turn, peak_gigabytes, report
from iqa_dask.audits.duplicates.cluster_tasks import compare_cluster
from iqa_dask.corpus.files import FileReader
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.inventory.inventory import Inventory, inventory_column, sketch_column
from iqa_dask.images.inventory.tags import tags_column
from iqa_dask.images.perceptual_hash import perceptual_hash
from iqa_dask.metrics.photo import Photo
from iqa_dask.metrics.picture import Picture
from iqa_dask.models.backbone import weights
from iqa_dask.models.backbone.network import BACKBONE
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.storage.location import Location
from tests.support import s3
from tests.support.commands import BIN
from tests.support.pictures import encoded, save

CLEANVISION = "import sys, cleanvision; cleanvision.Imagelab(sys.argv[1]).find_issues(n_jobs=2)"


def _inventoried(data):
    inventory = Inventory(data)
    return inventory_column(inventory), sketch_column(inventory), tags_column(inventory)


def _audited(data):
    hashlib.sha256(data).digest()
    picture = Opened(data, Rules()).picture(Photo.about.view)
    for metric in (Photo(), *Photo().by_products):
        metric.score(picture, picture)
    perceptual_hash(picture)
    _inventoried(data)
    return picture


def one_photograph():
    BACKBONE.use_weights(weights.find())
    data = encoded(photograph(4000, 3000), "JPEG", quality=92)
    ours, pillow = in_turn(lambda: _audited(data), lambda: np.asarray(Image.open(io.BytesIO(data))), rounds=25)
    report("One 12 MP JPEG: time to audit over Pillow's to decode", ours / pillow, at_most=1, times=(ours, pillow))
    pixels = _audited(data).pixels
    (hashing,) = in_turn(lambda: perceptual_hash(Picture(pixels)), rounds=25)
    report("  the share of that which is hashing", hashing / ours, at_most=0.05, times=(hashing, ours))
    (listing,) = in_turn(lambda: _inventoried(data), rounds=25)
    report("  the share of that which is the inventory", listing / ours, at_most=0.03, times=(listing, ours))


def with_copies():
    """A worker's time for each file, as in `one_photograph`. Then whole commands, beside imagededup."""
    BACKBONE.use_weights(weights.find())
    with tempfile.TemporaryDirectory() as scratch:
        pairs = write_saved_twice(archive := Path(scratch, "archive"))
        rounds = [in_turn(*_steps_for(files), rounds=1, warm=files is pairs[0]) for files in pairs]
        scoring, comparing, pillow = np.hstack(rounds)
        title = "12 MP JPEGs that each have a copy: time to audit over Pillow's"
        report(title, (scoring + comparing) / pillow, at_most=1.6, times=((scoring + comparing) / 2, pillow / 2))
        report("  of that, scoring", scoring / pillow, times=[scoring / 2])
        report("  and proving the copy", comparing / pillow, times=[comparing / 2])

        ours, theirs = in_turn(
            lambda: _run(BIN / "iqa-dask", "audit", archive, "--out", tempfile.mkdtemp(dir=scratch), "--workers", "2"),
            lambda: _run(sys.executable, "-m", "benchmarks.others", archive),
            rounds=2,
        )
        report("  those 50, with start-up: times faster than imagededup", theirs / ours, times=(ours, theirs))


def _steps_for(files):
    """Scoring a pair, proving that one is the other's copy, and Pillow's decoding of both."""
    folder = Location.of(files[0].parent)
    stamps = {entry.path: entry for entry in folder.walk()}
    rows = [
        {"place": place, "rank": place, "digest": "", "must_stay": "", "is_in_trash": False, "image_at": None}
        | {"image_path": file.name, "image_size": file.stat().st_size, "image_stamp": stamps[file.name].stamp}
        | {"sha256": hashlib.sha256(file.read_bytes()).digest()}
        for place, file in enumerate(files)
    ]
    return (
        lambda: [_audited(file.read_bytes()) for file in files],
        lambda: compare_cluster(FileReader(folder, folder), Rules(), rows),
        lambda: [np.asarray(Image.open(file)) for file in files],
    )


def _run(*command):
    subprocess.run(command, check=True, capture_output=True)


def a_workers_memory():
    with tempfile.TemporaryDirectory() as scratch, open_cluster(ClusterOptions(workers=1)) as cluster:
        for number in range(40):
            size = (4000, 3000) if number % 2 else (3000, 4000)
            save(Path(scratch, f"archive/{number}.jpg"), photograph(*size, number), quality=92)
        iqa_dask.audit(Path(scratch, "archive"), out=Path(scratch, "audits"), client=cluster.client)
        (peak,) = cluster.client.run(peak_gigabytes).values()
    report("A worker's peak memory, auditing JPEGs of 12 MP", peak, at_most=1, unit=" GB")


def against_cleanvision():
    ours, theirs = _times_beside_cleanvision(lambda number: distinct_photograph(4000, 3000, number))
    title = "100 such JPEGs, with start-up: times faster than cleanvision"
    report(title, theirs / ours, at_least=2, times=(ours, theirs))
    ours, theirs = _times_beside_cleanvision(lambda number: photograph(4000, 3000, number))
    report("  if every one may be a copy of another", theirs / ours, times=(ours, theirs))


def _times_beside_cleanvision(picture_of):
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "archive")
        for number in range(100):
            save(archive / f"{number}.jpg", picture_of(number), quality=92)
        _run(BIN / "iqa-dask", "audit", archive / "0.jpg", "--out", Path(scratch, "warm"))
        return in_turn(
            lambda: _run(BIN / "iqa-dask", "audit", archive, "--out", tempfile.mkdtemp(dir=scratch), "--workers", "2"),
            lambda: _run(sys.executable, "-c", CLEANVISION, archive),
            rounds=2,
            warm=False,
        )


def a_video_of_ten_gigabytes():
    s3.confine_to_loopback()
    with tempfile.TemporaryDirectory() as scratch, s3.Server(tempfile.mkdtemp(dir=scratch)) as server:
        (video := Path(scratch, "archive/film.mov")).parent.mkdir()
        block, whole = np.random.default_rng(0).bytes(10**7), hashlib.sha256()
        with video.open("wb") as file:
            for _ in range(1000):
                file.write(block)
                whole.update(block)
        bucket = server.folder()
        Location.of(bucket / "archive/film.mov").upload(video)
        for title, archive in (("on disk", video.parent), ("on S3", bucket / "archive")):
            out = Path(scratch, title)
            with open_cluster(ClusterOptions(workers=1)) as cluster:
                audit = partial(iqa_dask.audit, archive, out=out, other_files=True, client=cluster.client)
                audit()
                started = time.perf_counter()
                assert audit(verify=1)["counts"]["other_verified"] == 1
                seconds = time.perf_counter() - started
                (peak,) = cluster.client.run(peak_gigabytes).values()
            subprocess.run([BIN / "iqa-dask", "export", out, "--to", out / "good.sha256"], check=True)
            assert (out / "good.sha256").read_text() == f"{whole.hexdigest()}  film.mov\n"
            report(f"A worker's peak memory, verifying 10 GB {title}", peak, at_most=1, unit=" GB", times=[seconds])
