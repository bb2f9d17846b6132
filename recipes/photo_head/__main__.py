"""`python -m recipes.photo_head` fits the shipped head of `photo`, and prints the figures of docs/accuracy.md.

It needs IQA_DASK_DATA, Chromium, and Debian's fonts-liberation, fonts-open-sans, fonts-ebgaramond, fonts-comic-neue,
fonts-dancingscript and fonts-noto-color-emoji. Pages and features are kept in $WORK/photo-head for the next run.
"""

import hashlib
import json
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # a process for each core makes the features

import numpy as np

import iqa_dask
from iqa_dask.models.file import Model, as_seen
from iqa_dask.text import finite
from recipes.photo_head import samples
from recipes.photo_head.fitting import Corpus

ABOUT = {
    "model": "dinov2-small",
    "data": "2,200 photographs of BIQ2021 and 627 of LIVE In the Wild, with synthetic faults and rendered pages",
    "credit": "N. Ahmed and S. Asif, BIQ2021, Journal of Electronic Imaging 31(5), 2022. "
    "D. Ghadiyaram and A. C. Bovik, LIVE In the Wild Image Quality Challenge Database, 2015; Laboratory for Image and "
    "Video Engineering, University of Texas at Austin. G. Rosato, GB82-SC. "
    "The backbone is DINOv2, by Oquab et al., 2023.",
    "iqa_dask_version": iqa_dask.__version__,
}

if __name__ == "__main__":
    (work := Path(os.environ.get("WORK", ".")) / "photo-head").mkdir(exist_ok=True)
    listed = samples.listed(Path(os.environ["IQA_DASK_DATA"]), work)
    if not (work / "features.npz").exists():
        np.savez(work / "features.npz", *samples.measured(listed))
    arrays, figures = Corpus(listed, *np.load(work / "features.npz").values()).fitted()
    folder = Path(os.environ.get("MODELS") or Path(iqa_dask.__file__).with_name("models"))
    seen = as_seen(hashlib.sha256(one.file.read_bytes()).digest() for one in listed if one.role == "rated")
    (folder / "photo_head.npz").write_bytes(Model("photo", arrays, finite(ABOUT | figures), seen).to_bytes())
    print(json.dumps(finite(figures), indent=1))
