"""Sources of which the first release scored some rows wrongly, or with a decoder that has since changed.

`first-release.zip` holds them with its results, as `write_sample` stored them when run with that release.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray

import iqa_dask
from tests.support import s3
from tests.support.pictures import crop, save

LEVELS = (1, 4, 16, 40)
STORES = {
    "repeated": {"n": [7, 7, 9, 9]},
    "classes": {"kind": ("n", np.array(["cat", "cat", "dog", "dog"], object))},
    "distinct": {"n": [5, 6, 7, 8]},
}
MASTER = crop(0, 16, 16) // 2


def write_labelled(folder, name):
    dimensions = ("n", "y", "x", "c")
    copies = np.stack([MASTER + np.uint8(level) for level in LEVELS])
    variables = {"reference": (dimensions, np.stack([MASTER] * 4)), "distorted": (dimensions, copies)}
    xarray.Dataset(variables, STORES[name]).to_zarr(folder / name, consolidated=False)
    return folder / name


def write_sample(archive):
    s3.confine_to_loopback()
    with tempfile.TemporaryDirectory() as scratch, s3.Server(scratch) as server:
        sample, bucket = Path(scratch, "sample"), "s3://photos/labelled"
        for name in STORES:
            write_labelled(sample / "sources", name)
        save(sample / "sources/formats/master.bmp", MASTER)
        for name, level in zip(("a.bmp", "b.png", "c.tif", "d.webp"), LEVELS, strict=True):
            save(sample / "sources/formats/copies" / name, MASTER + np.uint8(level), lossless=True)
        server.files.put(str(sample / "sources"), bucket, recursive=True)
        for name in STORES:
            iqa_dask.score(f"{bucket}/{name}", metrics="psnr", out=sample / "results" / name)
        pairs = {"source": f"{bucket}/formats/copies", "reference": f"{bucket}/formats/master.bmp"}
        iqa_dask.score(**pairs, metrics="psnr", out=sample / "results/formats")
        shutil.make_archive(archive, "zip", sample)
