"""Filling the cache of a report's pictures. This is the one step of a report that reads images, and so needs a job."""

import logging

from iqa_dask.corpus.corpus import FILE_COLUMNS, file_of
from iqa_dask.engine.calls import Call
from iqa_dask.errors import RowError
from iqa_dask.job.run import Job
from iqa_dask.reports.report import Report
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

log = logging.getLogger(__name__)


def update_thumbnails(job: Job, report: Report) -> Location:
    """Have the workers draw the pictures that the cache lacks, drop those no longer shown, and return the cache."""
    cache = job.folder.thumbnails if job.folder else Location.of(job.database.new_file())
    cached = set(cache.names())
    # Files with the same content share their pictures.
    missing = {str(card.picture_names): card for card in report.cards if set(card.picture_names.values()) - cached}
    columns = ("image", "archived", *FILE_COLUMNS["image"], *FILE_COLUMNS["reference"])
    rows = report.rows.take([card.row for card in missing.values()], *columns).to_pylist()
    metrics = {metric.info.name: metric for metric in job.metrics}

    calls = []
    for card, row in zip(missing.values(), rows, strict=True):
        if not row["archived"]:
            sides = ("image", "reference") if "map" in card.picture_names else ("image",)
            arguments = job.rules, metrics.get(card.metric or ""), card.picture_names
            calls.append([Call(row["image"], arguments, [file_of(row, side) for side in sides], images=len(sides))])
    drawn = _draw(job, calls) if calls else {}

    cache.write_all({name: data for name, data in drawn.items() if name not in cached})
    cache.delete_all(cached - {name for card in report.cards for name in card.picture_names.values()})
    return cache


def _draw(job: Job, calls: list[list[Call]]) -> dict[str, bytes]:
    from iqa_dask.reports.previews import draw_pictures  # which loads SciPy

    drawn: dict[str, bytes] = {}
    failures: list[str] = []

    def take(image: str, outcome: dict[str, bytes] | RowError) -> None:
        if isinstance(outcome, RowError):
            failures.append(f"{image}: {outcome.reason}")
        else:
            drawn.update(outcome)

    job.runner.map("Drawing it", draw_pictures, calls, take, reader=job.corpus.reader)
    if failures:
        log.info(f"{counted(len(failures), 'image has', 'images have')} no picture in the report. {min(failures)}")
    return drawn
