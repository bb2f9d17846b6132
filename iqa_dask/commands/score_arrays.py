"""`score_arrays`: stacks of images that are already arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from iqa_dask.arrays import Array
from iqa_dask.engine.lazy import lazy_scores
from iqa_dask.errors import UsageError
from iqa_dask.images.labelled import aligned
from iqa_dask.job.choice import choose_metrics
from iqa_dask.job.weights import load_weights_or_fall_back
from iqa_dask.metrics.picture import standard_pixels
from iqa_dask.options.shared import ClusterOptions, MetricNames, MetricOptions
from iqa_dask.storage.location import Where


def score_arrays(
    reference: Any,
    distorted: Any,
    metrics: MetricNames = None,
    *,
    data_range: float | None = None,
    options: Mapping[str, Any] | None = None,
    models: Mapping[str, Where] | None = None,
    tile_above: int = ClusterOptions.tile_above,
    weights: Where | None = None,
) -> xarray.Dataset:
    """Score stacks of images lazily, however they are chunked.

    Parameters
    ----------
    reference : array or None
        The originals, shaped like `distorted`. None for metrics that need no reference. If both are xarray arrays, they
        are paired by their labels, and each of those of `distorted` must be here.
    distorted : array
        A NumPy, Dask or xarray array shaped (n, height, width) or (n, height, width, 3 or 4).
    metrics : str, callable or a sequence of them, optional
        Names, or functions that `metric` has decorated. Default: those of `score`.
    data_range : float, optional
        The value of white. Arrays of uint8 and uint16 carry their own, and others need it.
    options : mapping, optional
        The metrics' options, such as {"sparq.symmetric": True}.
    models : mapping, optional
        Files that replace shipped models, such as {"sff": "detector.npz"}.
    tile_above : int, optional
        Images of more pixels are scored as tiles.
    weights : path, optional
        The folder that has the weights of photo's network.

    Returns
    -------
    xarray.Dataset
        Along the first dimension of `distorted`: a variable for each metric, the causes and warnings that a job gives,
        and a `reason` that explains any NaN.

    Examples
    --------
    >>> import numpy as np
    >>> black = np.zeros((3, 8, 8), np.uint8)
    >>> score_arrays(black, black + 1, "psnr").psnr.values.round(2).tolist()
    [48.13, 48.13, 48.13]
    """
    chosen = choose_metrics(MetricOptions(metrics=metrics, options=options, models=models), reference is not None, None)
    chosen = load_weights_or_fall_back(chosen, weights)
    reference = aligned(reference, distorted)
    copies = _as_stack(distorted, "distorted", data_range)
    originals = None if reference is None else _as_stack(reference, "reference", data_range)
    if originals is not None and originals.shape[:3] != copies.shape[:3]:
        raise UsageError(f"reference has the shape {reference.shape} but distorted {distorted.shape}; make them alike.")
    outcomes = lazy_scores(originals, copies, chosen, data_range, tile_above)
    values = outcomes["value"]

    row = "row"
    coordinates = {}
    if isinstance(distorted, xarray.DataArray):
        row = distorted.dims[0]  # type: ignore[assignment]
        coordinates = {name: axis for name, axis in distorted.coords.items() if axis.dims == (row,)}
    variables: dict[str, Any] = {}
    for column, metric in enumerate(chosen):
        name, size = metric.info.name, metric.info.size
        if size:
            vectors = outcomes["vector"][:, column]
            matrix = vectors.map_blocks(_as_matrix, size, new_axis=1, chunks=(vectors.chunks[0], size), dtype=float)
            variables[name] = ((row, f"{name}_dim"), matrix, metric.attributes)
        elif not metric.info.is_text:
            variables[name] = (row, values[:, column], metric.attributes)
    # A note explains a NaN, and otherwise remarks on the score.
    for column, metric in enumerate(chosen):
        for name, part in ((metric.info.note_column, "note"), (metric.info.label_column, "label")):
            if name:
                variables[name] = (row, np.where(np.isfinite(values), outcomes[part], "")[:, column])
    explanations: Any = np.where(np.isnan(values), outcomes["note"], "")
    variables["reason"] = (row, explanations.map_blocks(_join_sentences, drop_axis=1, dtype=object))
    return xarray.Dataset(variables, coordinates)


def _as_stack(images: Any, name: str, data_range: float | None) -> Any:
    """Check a stack without computing it, and give it an axis of channels."""
    array = images.data if isinstance(images, xarray.DataArray) else images
    shape = getattr(array, "shape", ())
    if len(shape) < 3 or shape[3:] not in ((), (1,), (3,), (4,)) or not all(shape):
        raise UsageError(f"{name} has the shape {shape}; it must be (n, height, width) or (n, height, width, 3 or 4).")
    standard_pixels(np.zeros((1, 1), array.dtype), data_range)  # raises now if the type needs a data_range
    return array if len(shape) == 4 else array[..., None]


def _as_matrix(vectors: Array, size: int) -> Array:
    return np.array([np.full(size, np.nan) if vector is None else vector for vector in vectors]).reshape(-1, size)


def _join_sentences(notes: Array) -> Array:
    return np.array([" ".join(filter(None, row)) for row in notes], object)
