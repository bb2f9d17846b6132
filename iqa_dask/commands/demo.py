"""`demo`: the real jobs on scikit-learn's two photographs, whole and spoiled in known ways."""

import io
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageFilter

from iqa_dask.audits.history import History
from iqa_dask.commands import score
from iqa_dask.commands.audit import audit
from iqa_dask.commands.options import DemoOptions, ScoreOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.commands.summarize import summarize
from iqa_dask.engine.cluster import open_cluster
from iqa_dask.errors import UsageError
from iqa_dask.options.shared import ClusterOptions
from iqa_dask.results.folder import TABLE
from iqa_dask.storage.location import Location

_MATCH = r"(.+)_[^_]+$"
_NOTICE = "README.txt"
_CREDIT = b"""Made by iqa-dask demo from scikit-learn's sample images, which are under CC BY 2.0:
china by danielbuechele, and flower by vultilion, both on Flickr.
"""


class Demo(NamedTuple):
    scores: dict[str, Any]  # the summary of the spoiled copies
    settings: dict[str, Any]  # the comparison of encoders' settings
    places: dict[str, Location]


@takes(DemoOptions)
def demo(options: DemoOptions) -> Demo:
    """Score and audit some sample images.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Demo
        The summary of the `scores`, the comparison of encoder `settings`, and the `places` of the results.

    Examples
    --------
    >>> demo(workers=1).scores["counts"]["damaged"]
    1
    """
    return run(options)


def run(options: DemoOptions) -> Demo:
    """Score spoiled copies, compare encoders' settings, and audit the copies alone, all on one cluster."""
    folder = Location.of(options.out)
    _write_samples(folder)
    copies = (folder / "copies").url
    places = {
        "Results": folder / "scores" / TABLE,
        "Worst pairs": folder / "pairs.html",
        "Settings": folder / "settings.html",
        "Audit report": History(folder / "audit").report,
    }
    with open_cluster(ClusterOptions(workers=options.workers)) as cluster:
        spoiled = ScoreOptions(
            copies,
            reference=(folder / "originals").url,
            match=_MATCH,
            metrics="ssimulacra2,fsimc,sff,sss,ssim,psnr",
            out=(folder / "scores").url,
            report=places["Worst pairs"].url,
            client=cluster.client,
            progress=options.progress,
        )
        summary, _ = score.run(spoiled)
        settings = (folder / "settings").url
        encoded = (folder / "encoded").url
        score.run(replace(spoiled, source=encoded, metrics="ssimulacra2", out=settings, report=places["Settings"].url))
        audit(copies, out=(folder / "audit").url, client=cluster.client, progress=options.progress)
    return Demo(summary, summarize(settings, target="ssimulacra2>=70"), places)


def _write_samples(folder: Location) -> None:
    """Write the sample images. Files that are already right are left alone."""
    if next(folder.walk(), None) and (folder / _NOTICE).read_if_present() != _CREDIT:
        raise UsageError(f"{folder} holds files that the demo did not write; choose a new or empty --out.")
    files = {_NOTICE: _CREDIT}
    for name in ("china", "flower"):
        photograph = _load_sample(name)
        files[f"originals/{name}.png"] = _encode(photograph, "PNG")
        files |= {
            f"copies/{name}_q{quality}.jpg": _encode(photograph, "JPEG", quality) for quality in (95, 70, 40, 15, 5)
        }
        files |= {f"copies/{name}_{fault}.jpg": _encode(spoil(photograph), "JPEG") for fault, spoil in _FAULTS.items()}
        for kind, quality in product(("JPEG", "WEBP"), (30, 50, 70, 90)):
            files[f"encoded/{name}_q{quality}.{kind.lower()}"] = _encode(photograph, kind, quality)
    files["copies/flower_truncated.jpg"] = files["copies/flower_q70.jpg"][:9000]
    for name, data in files.items():
        if (folder / name).read_if_present() != data:
            (folder / name).write(data)


def _load_sample(name: str) -> Image.Image:
    """Load a sample by its path, since importing scikit-learn takes longer than the demo's scoring."""
    package = find_spec("sklearn")
    assert package and package.origin
    with Image.open(Path(package.origin).parent / "datasets" / "images" / f"{name}.jpg") as image:
        return Image.fromarray(np.asarray(image))


def _encode(image: Image.Image, kind: str, quality: int = 92) -> bytes:
    image.save(out := io.BytesIO(), kind, quality=quality)
    return out.getvalue()


def _noisy(image: Image.Image) -> Image.Image:
    noise = np.random.RandomState(0).normal(0, 22, (image.height, image.width, 3))
    return Image.fromarray((np.asarray(image) + noise).clip(0, 255).astype(np.uint8))


_FAULTS: dict[str, Callable[[Image.Image], Image.Image]] = {
    "soft": lambda image: image.filter(ImageFilter.GaussianBlur(0.8)),
    "blurred": lambda image: image.filter(ImageFilter.GaussianBlur(3)),
    "noisy": _noisy,
    "dark": lambda image: image.point(lambda level: level * 0.18),
}
