"""`metrics`: describe our metrics, and those of installed packages."""

from typing import Any

from iqa_dask.metrics import registry
from iqa_dask.metrics.user import UserMetric, from_entry_point, installed


def list_metrics() -> list[dict[str, Any]]:
    """Describe each metric that can be named.

    Returns
    -------
    list of dict
        Its "name", "kind", "range", "direction", "smallest" side, "paper", "version" and "options".

    Examples
    --------
    >>> list_metrics()[0]["name"]
    'fsim'
    """
    ours = [kind() for kind in registry.METRICS.values()]
    theirs = [metric for name in installed() for metric in UserMetric.all_of(from_entry_point(name), {}, name)]
    return [registry.described(metric) for metric in (*ours, *theirs)]
