"""The opinion scale: the shipped one, or one that `evaluate` saved."""

from collections.abc import Mapping
from typing import Any

from iqa_dask.models.calibration import KIND, Calibration
from iqa_dask.models.file import read_model, shipped
from iqa_dask.storage.location import Location, Where


def load_calibration(where: Where | None, options: Mapping[str, Any]) -> Calibration:
    if where is None:
        return Calibration(shipped(KIND))
    file = Location.of(where, options)
    return Calibration(read_model(file.read(), str(file), KIND))
