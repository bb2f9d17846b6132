"""`score_arrays`: stacks of images that are already arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from iqa_dask.engine.lazy import lazy_scores
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.errors import UsageError
from iqa_dask.metrics.picture import standard_pixels
from iqa_dask.storage.location import Where
from iqa_dask.workflows.keywords import Names
from iqa_dask.workflows.metrics import Choice
from iqa_dask.workflows.weights import equipped


def score_arrays(
    reference: Any,
    distorted: Any,
    metrics: Names = None,
    *,
    data_range: float | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    tile_above: int = ClusterOptions.tile_above,
    weights: Where | None = None,
) -> xarray.Dataset:
    """Lazy scores of arrays shaped (n, height, width) or (n, height, width, 3 or 4), however they are chunked.

    `reference` is None for metrics that need none. The result has a variable for each metric, the causes and warnings
    that a job gives, and a `reason` that explains any NaN, along the first dimension of `distorted`.
    """
    chosen = equipped(Choice(metrics, options, models).metrics(reference is not None, {}), weights)
    copies = _stack(distorted, "distorted", data_range)
    originals = None if reference is None else _stack(reference, "reference", data_range)
    if originals is not None and originals.shape[:3] != copies.shape[:3]:
        raise UsageError(f"reference has the shape {reference.shape} but distorted {distorted.shape}; make them alike.")
    values, notes, labels = lazy_scores(originals, copies, chosen, data_range, tile_above)
    labelled = isinstance(distorted, xarray.DataArray)
    row = distorted.dims[0] if labelled else "row"
    coordinates = {name: axis for name, axis in distorted.coords.items() if axis.dims == (row,)} if labelled else {}
    variables: dict[str, Any] = {
        metric.info.name: (row, values[:, column], metric.attributes) for column, metric in enumerate(chosen)
    }
    # A note explains a NaN, and otherwise remarks on the score.
    is_undefined = np.isnan(values)
    for column, metric in enumerate(chosen):
        for name, texts in ((metric.info.note_column, notes), (metric.info.label_column, labels)):
            if name:
                variables[name] = (row, np.where(np.isfinite(values), texts, "")[:, column])
    reasons = np.where(is_undefined, notes, "").map_blocks(_sentences, drop_axis=1, dtype=object)  # type: ignore[attr-defined]
    return xarray.Dataset(variables | {"reason": (row, reasons)}, coordinates)


def _stack(images: Any, name: str, data_range: float | None) -> Any:
    array = images.data if isinstance(images, xarray.DataArray) else images
    shape = getattr(array, "shape", ())
    if len(shape) < 3 or shape[3:] not in ((), (1,), (3,), (4,)) or not all(shape):
        raise UsageError(f"{name} has the shape {shape}; it must be (n, height, width) or (n, height, width, 3 or 4).")
    standard_pixels(np.zeros((1, 1), array.dtype), data_range)
    return array if len(shape) == 4 else array[..., None]


def _sentences(notes: Any) -> Any:
    return np.array([" ".join(filter(None, row)) for row in notes], object)
