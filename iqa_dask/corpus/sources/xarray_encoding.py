"""Undoing what xarray does to values when it stores them: scales, offsets, fill values, signs and dates."""

import base64
import struct
from typing import Any

import numpy as np

from iqa_dask.arrays import Array

_GAPS = ("_FillValue", "missing_value")
_TRANSFORMS = ("scale_factor", "add_offset", "_Unsigned")


def encoding_of(metadata: Any) -> dict[str, Any]:
    """Collect the attributes by which xarray would decode an array. Most arrays have none."""
    attributes = metadata.attributes
    encoding = {name: attributes[name] for name in (*_TRANSFORMS, *_GAPS) if attributes.get(name) is not None}
    if " since " in str(attributes.get("units")) or "dtype" in attributes:
        encoding |= {name: attributes[name] for name in ("units", "calendar", "dtype") if name in attributes}
    fill = metadata.fill_value
    if metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and isinstance(fill, np.number):
        # Zarr's own default is 0, which in pixels is black.
        if fill or encoding or len(metadata.shape) == 1:
            encoding["_FillValue"] = fill.item()
    elif isinstance(written := encoding.get("_FillValue"), str) and len(written) == 12 and written.endswith("="):
        (encoding["_FillValue"],) = struct.unpack("<d", base64.b64decode(written))  # as format 3 has a float
    return {name: value for name, value in encoding.items() if value == value}  # NaN needs no decoding


def decoded(stored: Array, encoding: dict[str, Any]) -> tuple[Array, Array | None]:
    """Return the values, and where they are absent if any may be. Whole numbers that are not scaled stay whole."""
    if not encoding or stored.dtype.kind not in "iuf":
        return stored, None
    gaps = [gap for name in _GAPS if name in encoding for gap in np.ravel(encoding[name])]
    is_absent = np.isin(stored, np.array(gaps).astype(stored.dtype)) if gaps else None
    if not (transforms := {name: value for name, value in encoding.items() if name not in _GAPS}):
        return stored, is_absent
    import xarray  # which is slow to load

    # A fill value may be no valid date.
    flat = (stored if is_absent is None else np.where(is_absent, 0, stored)).ravel()
    values = xarray.decode_cf(xarray.Dataset({"values": ("flat", flat, transforms)}))["values"].to_numpy()
    return values.reshape(stored.shape), is_absent
