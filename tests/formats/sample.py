"""`python -m tests.formats.sample NAME` stores a tiny sample of every format. Add one when a format changes."""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import iqa_dask
from tests.support import s3
from tests.support.pictures import blurred, crop, save, write_rated

MODELS = ("sff", "sss", "nferm", "photo")
COPIES, MASTERS = "s3://photos/sample/copies", "s3://photos/sample/masters"
JOB = f"""format_version = 1
command = "score"
source = "{COPIES}"
reference = "{MASTERS}"
metrics = ["psnr", "nferm"]
out = "results"
"""


def upload_images(folder, server):
    """A file is known by its address and its fingerprint. Only in a bucket are both the same on every machine."""
    bucket = s3.Folder(server.files, "photos/sample")
    for name in bucket.names(""):
        bucket.delete(name)
    return bucket.upload(folder / "images")


def scores_by_models():
    reference, copy = crop(1, 64, 64), blurred(crop(1, 64, 64), 1)
    images = {"sff": [reference, copy], "sss": [reference, copy], "nferm": [copy], "photo": [copy]}
    return {kind: getattr(iqa_dask, kind)(*images[kind], model=f"{kind}.npz") for kind in MODELS}


def write(here, server):
    for number, name in enumerate("ab"):
        save(here / f"images/masters/{name}.png", crop(number, 48, 48))
        save(here / f"images/copies/{name}.jpg", crop(number, 48, 48), quality=30)
    (here / "images/copies/b.jpg").write_bytes((here / "images/copies/b.jpg").read_bytes()[:700])
    upload_images(here, server)
    (here / "job.toml").write_text(JOB)
    results = iqa_dask.score(COPIES, reference=MASTERS, metrics="psnr,nferm", out="results")
    iqa_dask.pack(COPIES, reference=MASTERS, out="store")
    iqa_dask.audit(COPIES, out="audits")

    rated = write_rated(here / "rated", references=3, side=48)
    for kind in MODELS:
        iqa_dask.train(kind, rated, out=f"{kind}.npz", **({"blocks": 300} if kind == "sss" else {}))
    iqa_dask.score(rated, metrics="psnr", out="rated/scores")
    iqa_dask.evaluate("rated/scores", save_calibration="calibration.npz", bootstrap=0, splits=0)
    shutil.rmtree(here / "rated")
    row = {name: results[name].values.tolist()[0] for name in results.data_vars}
    (here / "expected.json").write_text(json.dumps({"row": row, "models": scores_by_models()}))


if __name__ == "__main__":
    s3.confine_to_loopback()
    with tempfile.TemporaryDirectory() as scratch, s3.Server(scratch) as server:
        (folder := Path(scratch, "sample")).mkdir()
        with contextlib.chdir(folder):
            write(folder, server)
        shutil.make_archive(str(Path(__file__).with_name(sys.argv[1])), "zip", folder)
