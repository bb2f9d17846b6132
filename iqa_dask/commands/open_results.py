"""`open_results`: the table that a job has stored."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from iqa_dask.results.folder import read_results
from iqa_dask.results.table import as_dataset
from iqa_dask.storage.location import Location, Where

if TYPE_CHECKING:
    import xarray


def open_results(url: Where, *, storage_options: Mapping[str, Any] | None = None) -> "xarray.Dataset":
    """Read the table of a job into memory.

    Parameters
    ----------
    url : path or URL
        The `out` of a score or audit run.
    storage_options : mapping, optional
        For a bucket: endpoint, profile, region, anonymous or requester_pays.

    Returns
    -------
    xarray.Dataset
        A row for each image. Of a job that is not finished, it has the rows that are done.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> open_results("scores").equals(results)
    True
    """
    return as_dataset(read_results(Location.of(url, storage_options)))
