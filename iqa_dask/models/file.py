"""A model is a zip of NumPy arrays and one JSON card. Nothing in it can run code."""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.bounds import check_depth, checked_zip
from iqa_dask.errors import CorruptError, UsageError, check_format, parsing

FORMAT_VERSION = 1
_CARD = "card.json"
_SEEN = "seen.bin"
_SEEN_BYTES = 8
_SHIPPED = ("sff", ""), ("sss", ""), ("nferm", ""), ("photo", "photo"), ("photo", "photo_head")


@dataclass(frozen=True)
class Model:
    """Two models are equal when their kind and numbers are."""

    kind: str
    arrays: Mapping[str, Array] = field(compare=False, repr=False)
    card: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    # The start of the SHA-256 of each image that it was trained on, end to end, as far as that is known
    seen: bytes = field(default=b"", compare=False, repr=False)
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        summary = hashlib.sha256()
        for name, array in sorted(self.arrays.items()):
            summary.update(f"{name}{array.shape}".encode())
            summary.update(array.astype("<f8", order="C").ravel().data)
        object.__setattr__(self, "digest", summary.hexdigest()[:16])

    def to_bytes(self) -> bytes:
        header = {"format": "iqa-dask model", "format_version": FORMAT_VERSION, "kind": self.kind}
        members = {_CARD: json.dumps(header | {"card": self.card}, indent=2, allow_nan=False).encode()}
        for name, array in self.arrays.items():
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            members[f"{name}.npy"] = buffer.getvalue()
        if self.seen:
            members[_SEEN] = self.seen
        with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return out.getvalue()

    def expect(self, **shapes: tuple[int | str, ...]) -> None:
        """Check that these arrays exist and are finite. A letter stands for a size that must agree."""
        sizes: dict[int | str, int] = {}
        for name, shape in shapes.items():
            array = self.arrays.get(name)
            if (
                array is None
                or array.ndim != len(shape)
                or not np.isfinite(array).all()
                or any(
                    size != (sizes.setdefault(wanted, size or 1) if isinstance(wanted, str) else wanted)
                    for size, wanted in zip(array.shape, shape, strict=True)
                )
            ):
                raise UsageError(f"This {self.kind} model has no usable '{name}'; train it again.")


def as_seen(digests: Iterable[bytes], earlier: bytes = b"") -> bytes:
    """Pack the SHA-256 of some images as `Model.seen` has them, with those of a model that this one builds on."""
    return b"".join(sorted({digest[:_SEEN_BYTES] for digest in digests} | _unpacked(earlier)))


def count_seen(digests: Iterable[bytes], seen: bytes) -> int:
    known = _unpacked(seen)
    return sum(digest[:_SEEN_BYTES] in known for digest in digests)


def _unpacked(seen: bytes) -> set[bytes]:
    return {seen[start : start + _SEEN_BYTES] for start in range(0, len(seen), _SEEN_BYTES)}


def shipped_with(digest: str) -> Model | None:
    """Find the shipped model of a metric that has this digest."""
    models = (shipped(kind, stem) for kind, stem in _SHIPPED)
    return next((model for model in models if model.digest == digest), None)


def is_model(data: bytes) -> bool:
    return data.startswith(b"PK")


def read_model(data: bytes, name: str, kind: str) -> Model:
    try:
        with parsing(), checked_zip(io.BytesIO(data), name) as archive:
            header = json.loads(archive.read(_CARD))
            check_depth(header, name)
            check_format(name, header["format_version"], FORMAT_VERSION)
            arrays = {
                member.removesuffix(".npy"): read_npy(archive.read(member))
                for member in archive.namelist()
                if member.endswith(".npy")
            }
            seen = archive.read(_SEEN) if _SEEN in archive.namelist() else b""
            model = Model(header["kind"], arrays, dict(header["card"]), seen)
    except CorruptError as error:
        raise UsageError(f"{name} is damaged or is not an iqa-dask model; copy or make it again.") from error
    if model.kind != kind:
        raise UsageError(f"{name} is a model for {model.kind}, not {kind}; give it as {model.kind}=FILE.")
    return model


def read_npy(data: bytes) -> Array:
    """Read an array after checking its size, since NumPy makes room for whatever shape the header claims."""
    file = io.BytesIO(data)
    is_version_1 = np.lib.format.read_magic(file) == (1, 0)
    shape, _, kind = (np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0)(
        file
    )
    if math.prod(shape) * max(kind.itemsize, 1) > len(data):
        raise ValueError("the array is cut off")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


@cache
def shipped(kind: str, stem: str = "") -> Model:
    name = f"{stem or kind}.npz"
    return read_model(files("iqa_dask.models").joinpath(name).read_bytes(), name, kind)
