"""A model is a zip of NumPy arrays and one JSON card. Nothing in it can run code."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import UsageError, check_format

FORMAT_VERSION = 1
_CARD = "card.json"


@dataclass(frozen=True)
class Model:
    """Two models are equal when their kind and numbers are."""

    kind: str
    arrays: Mapping[str, Array] = field(compare=False, repr=False)
    card: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        summary = hashlib.sha256()
        for name, array in sorted(self.arrays.items()):
            summary.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
        object.__setattr__(self, "digest", summary.hexdigest()[:16])

    def to_bytes(self) -> bytes:
        header = {"format": "iqa-dask model", "format_version": FORMAT_VERSION, "kind": self.kind}
        members = {_CARD: json.dumps(header | {"card": self.card}, indent=2, allow_nan=False).encode()}
        for name, array in self.arrays.items():
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            members[f"{name}.npy"] = buffer.getvalue()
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


def is_model(data: bytes) -> bool:
    return data.startswith(b"PK")


def read_model(data: bytes, name: str, kind: str) -> Model:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            header = json.loads(archive.read(_CARD))
            check_format(name, header["format_version"], FORMAT_VERSION)
            arrays = {
                member.removesuffix(".npy"): np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                for member in archive.namelist()
                if member.endswith(".npy")
            }
        model = Model(header["kind"], arrays, dict(header["card"]))
    except UsageError:
        raise
    except Exception as error:
        raise UsageError(f"{name} is damaged or is not an iqa-dask model; copy or make it again.") from error
    if model.kind != kind:
        raise UsageError(f"{name} is a model for {model.kind}, not {kind}; give it as {model.kind}=FILE.")
    return model


@cache
def shipped(kind: str) -> Model:
    name = f"{kind}.npz"
    return read_model(files("iqa_dask.models").joinpath(name).read_bytes(), name, kind)
