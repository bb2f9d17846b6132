"""A function of every image, across the cluster, for work that is not scoring."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.corpus.corpus import Reader, file_of
from iqa_dask.engine.batches import Batches
from iqa_dask.engine.cluster import Cluster
from iqa_dask.engine.fetcher import Fetcher
from iqa_dask.engine.worker import time_limit
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.metrics.base import UndefinedError

Function = Callable[[Opened, int], Any]
"""Is given an image and its row's number."""


def each_image(
    cluster: Cluster,
    rows: pa.Table,
    reader: Reader,
    rules: Rules,
    function: Function,
    cost: float,
    advance: Callable[[int], None],
) -> list[Any]:
    """The function's value for each row, or the `RowError` that prevented it."""
    rows = rows.append_column("number", pa.array(np.arange(len(rows))))
    batches, values = Batches(rows, reader, cost), [None] * len(rows)

    def take(results: dict[int, Any]) -> None:
        for number, value in results.items():
            values[number] = value
        advance(len(results))

    stretches = batches.cut(lambda: cluster.threads, cluster.options.batch_size)
    calls = ((rows.take(batches.order[part]), reader, rules, function, cluster.options.timeout) for part in stretches)
    cluster.each(_map_batch, calls, take)
    return values


def _map_batch(rows: pa.Table, reader: Reader, rules: Rules, function: Function, timeout: float) -> dict[int, Any]:
    files = {row["number"]: file_of(row, "image") for row in rows.to_pylist()}
    results = {}
    with Fetcher(reader, files.values()) as fetcher:
        for number, file in files.items():
            try:
                content = fetcher.get(file)
                with time_limit(timeout):
                    results[number] = function(Opened(content.data, rules), number)
            except RowError as error:
                results[number] = error
            except UndefinedError as error:
                results[number] = RowError("partial", str(error))
            fetcher.done(file)
    return results
