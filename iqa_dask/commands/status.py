"""`status`: how far a job has come. It reads the journal, so it also works during a run and after a killed one."""

from collections import Counter
from typing import Any

from iqa_dask.commands.options import StatusOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import open_database
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.summary import commonest_reasons, count_statuses
from iqa_dask.storage.location import Location
from iqa_dask.tables import attributes


@takes(StatusOptions)
def status(options: StatusOptions) -> dict[str, Any]:
    """Tell how far a job has come, also while it runs.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        Its "total" of rows, how many are "done", whether it is "finished", and the "counts" by status.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> status("scores")["counts"]
    {'ok': 2}
    """
    return run(options)


def run(options: StatusOptions) -> dict[str, Any]:
    folder = ResultsFolder.find(Location.of(options.results, options.source_options))
    is_published = bool(folder.marker.get("finished"))
    total = 0
    counts: dict[str, int] = {}
    reasons = []
    metrics = []
    with open_database(options.scratch, options.driver_memory) as database:
        if (rows := folder.rows(database)) is not None:
            total = len(rows)
            counts = count_statuses(rows)
            reasons = commonest_reasons(rows)
            metrics = [metric.name for metric in rows.plan.metrics]
        elif is_published:  # a table that was copied without its journal
            table = folder.table(database)
            statuses = Counter(status for piece in table.slices() for status in piece["status"].to_pylist())
            total = len(table)
            counts = dict(statuses.most_common())
            metrics = attributes(table.schema).get("metrics", [])
    has_rows_to_retry = "unavailable" in counts and folder.may_have_met_an_outage
    return {
        "total": total,
        "done": sum(counts.values()),
        "finished": is_published and not has_rows_to_retry,
        "counts": counts,
        "reasons": reasons,
        "metrics": metrics,
    }
