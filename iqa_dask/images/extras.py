"""HEIC and camera RAW, whose decoders are optional."""

import io
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import RowError
from iqa_dask.images.header import Header

_MODULES = {"heic": "pillow_heif", "raw": "rawpy"}
_FLIPS = {3: 3, 5: 8, 6: 6}  # LibRaw's, as EXIF orientations


def absent_extras() -> set[str]:
    return {f"extra={extra}" for extra, module in _MODULES.items() if not find_spec(module)}


def open_heic(data: bytes) -> Header:
    """libheif turns the picture upright itself."""
    image = _library("heic", "HEIC").open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    return Header(
        image.size[1],
        image.size[0],
        lambda shrink: np.array(image)[:, : image.size[0]],
        profile=image.info.get("icc_profile"),
        premultiplied=image.premultiplied_alpha,
        several_frames=len(image) > 1,
    )


def open_raw(data: bytes) -> Header:
    rawpy = _library("raw", "camera RAW")
    raw = rawpy.RawPy()
    try:
        raw.open_buffer(io.BytesIO(data))
        sizes = raw.sizes
    except rawpy.LibRawFileUnsupportedError:
        raise RowError(
            "unsupported", "The file is RAW of a kind that LibRaw does not read; convert it to DNG."
        ) from None

    def load(shrink: float) -> Array:
        developed = raw.postprocess(use_camera_wb=True, user_flip=0, half_size=shrink >= 2, gamma=(2.4, 12.92))
        return np.asarray(developed)

    notes = ["developed from RAW"]
    return Header(sizes.height, sizes.width, load, orientation=_FLIPS.get(sizes.flip, 1), notes=notes)


def _library(extra: str, kind: str) -> Any:
    try:
        return import_module(_MODULES[extra])
    except ImportError:
        reason = f"{kind} needs an extra; run: pip install 'iqa-dask[{extra}]'"
        raise RowError("unsupported", reason, f"extra={extra}") from None
