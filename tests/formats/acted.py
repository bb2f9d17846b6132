"""`python -m tests.formats.acted NAME` stores an audit with decisions and receipts, its quarantine, and a data set."""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import iqa_dask
from tests.formats.sample import COPIES, upload_images
from tests.support import s3
from tests.support.pictures import crop, save

AUDITS = "s3://photos/sample/audits"  # since the quarantine records where it is


def write(here, server):
    for name, number in {"a.png": 0, "b.png": 0, "c.png": 0, "rejected.png": 1}.items():
        save(here / f"images/copies/{name}", crop(number, 48, 48))
    bucket = upload_images(here, server)
    iqa_dask.audit(COPIES, out=AUDITS, workers=1)
    iqa_dask.filter(AUDITS, drop="duplicate", out="clean", workers=1)
    iqa_dask.mark(AUDITS, "b.png", keep=True)
    iqa_dask.mark(AUDITS, "rejected.png", reject=True)
    iqa_dask.quarantine(AUDITS, finding="rejected", to="aside")
    server.files.get(AUDITS, str(here / "audits"), recursive=True)
    assert "copies/rejected.png" not in bucket.names("")
    (here / "images/copies/rejected.png").unlink()


if __name__ == "__main__":
    s3.confine_to_loopback()
    with tempfile.TemporaryDirectory() as scratch, s3.Server(scratch) as running:
        (folder := Path(scratch, "sample")).mkdir()
        with contextlib.chdir(folder):
            write(folder, running)
        shutil.make_archive(str(Path(__file__).parent / "with_copies" / sys.argv[1]), "zip", folder)
