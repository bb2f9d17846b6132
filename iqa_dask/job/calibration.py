"""The opinion scale: the shipped one, or one that `evaluate` saved."""

from iqa_dask.models.calibration import KIND, Calibration
from iqa_dask.models.file import read_model, shipped
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.location import Location, Where


def load_calibration(where: Where | None, storage_options: Pairs | None) -> Calibration:
    if where is None:
        return Calibration(shipped(KIND))
    file = Location.of(where, storage_options)
    return Calibration(read_model(file.read(), str(file), KIND))
