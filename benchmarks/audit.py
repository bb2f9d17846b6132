"""Audits of 12 MP JPEGs."""

import hashlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.inputs import photograph
from benchmarks.measuring import in_turn, report
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.photo import VIEW, Photo
from iqa_dask.metrics.picture import Picture
from tests.support.commands import BIN
from tests.support.pictures import encoded, save

CLEANVISION = "import sys, cleanvision; cleanvision.Imagelab(sys.argv[1]).find_issues(n_jobs=2)"


def one_photograph():
    data = encoded(photograph(4000, 3000), "JPEG", quality=92)

    def audited():
        hashlib.sha256(data).digest()
        Photo().score(picture := Picture(Opened(data, Rules()).pixels(VIEW)), picture)

    ours, pillow = in_turn(audited, lambda: np.asarray(Image.open(io.BytesIO(data))))
    report("One 12 MP JPEG: time to audit over Pillow's to decode", ours / pillow, at_most=2, times=(ours, pillow))


def against_cleanvision():
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "archive")
        for number in range(200):
            save(archive / f"{number}.jpg", photograph(4000, 3000, number), quality=92)

        def run(*command):
            subprocess.run(command, check=True, capture_output=True)

        run(BIN / "iqa-dask", "audit", archive / "0.jpg", "--out", Path(scratch, "warm"))
        ours, theirs = in_turn(
            lambda: run(BIN / "iqa-dask", "audit", archive, "--out", tempfile.mkdtemp(dir=scratch), "--workers", "2"),
            lambda: run(sys.executable, "-c", CLEANVISION, archive),
            rounds=2,
            warm=False,
        )
    report(
        "200 such JPEGs, with start-up: times faster than cleanvision", theirs / ours, at_least=2, times=(ours, theirs)
    )
