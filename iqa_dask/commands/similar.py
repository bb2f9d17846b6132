"""`similar`: the pictures that look most like one."""

import os
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.audits.naming import names_of
from iqa_dask.audits.similarity.vectors import Vectors
from iqa_dask.commands.options import SimilarOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import Table, open_database
from iqa_dask.errors import UsageError
from iqa_dask.images.decode import Rules
from iqa_dask.images.loading import read_picture
from iqa_dask.job.weights import load_weights_or_fall_back
from iqa_dask.metrics.embedding import Embedding
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.rows import ScoredRows
from iqa_dask.storage.location import Location


@takes(SimilarOptions)
def similar(options: SimilarOptions) -> list[dict[str, Any]]:
    """Find the images of some results that look most like one, by the cosine of their embeddings.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    list of dict
        Each "image" with its "similarity", which is at most 1. The likest is first, and the image itself is left out.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="embedding", out="scores", workers=1)
    >>> len(similar("scores", results.image.values[0]))
    1
    """
    return run(options)


def run(options: SimilarOptions) -> list[dict[str, Any]]:
    folder = ResultsFolder.find(Location.of(options.results, options.source_options))
    with open_database(options.scratch, options.driver_memory) as database:
        rows = folder.rows(database)
        if rows is None or rows.embedding is None:
            raise UsageError(
                f"{folder.location} has no embeddings; run its job again with photo or embedding among its metrics, "
                "and with the network's weights."
            )
        own_name, vector = _query(rows, rows.embedding, options)
        others: Table = database.create_table_as(
            "others",
            f"""FROM {rows.select("image", embedding=rows.embedding)}
            WHERE octet_length(embedding) > 0 AND image IS DISTINCT FROM $name""",
            name=own_name,
        )
        nearest = Vectors(others).most_similar(vector, options.top)
        names = others.take([position for position, _ in nearest])["image"].to_pylist()
    return [{"image": name, "similarity": round(cosine, 4)} for name, (_, cosine) in zip(names, nearest, strict=True)]


def _query(rows: ScoredRows, column: str, options: SimilarOptions) -> tuple[str | None, Array]:
    """Return the image's name in the results, if it has one, and its embedding. A name goes before a path."""
    given = os.fspath(options.image)
    for name in names_of(given, rows.plan.places.get("image")):
        query = f"FROM {rows.select('image', 'reason', embedding=column)} WHERE image = $name"
        for found in rows.database.fetch_rows(query, name=name):
            if not found["embedding"]:
                raise UsageError(f"{name} has no embedding. {found['reason'] or 'Run its job again.'}")
            return name, np.frombuffer(found["embedding"], "<f2")
    file = Location.of(given, options.source_options)
    if not file.stat():
        raise UsageError(f"'{given}' is neither a name in the results nor a file; give one of those.")
    (metric,) = load_weights_or_fall_back([Embedding()], options.weights)
    _, picture = read_picture(file, Rules(), metric.info.view)
    vector = metric.score(picture, picture).vector
    assert vector is not None
    return None, vector
