"""`fetch`: download the backbone's weights ahead of time."""

from pathlib import Path

from iqa_dask.commands.options import FetchOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.errors import UnfinishedError
from iqa_dask.models.backbone import weights


@takes(FetchOptions)
def fetch(options: FetchOptions) -> Path:
    """Download the weights of `photo`'s network ahead of time, and check them.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    pathlib.Path
        The file of the weights.

    Examples
    --------
    >>> fetch().is_file()
    True
    """
    return run(options)


def run(options: FetchOptions) -> Path:
    try:
        return weights.fetch(weights.named_folder(options.weights))
    except weights.NoWeightsError as error:
        raise UnfinishedError(f"The weights were not fetched ({error}); check that, and try again.") from error
