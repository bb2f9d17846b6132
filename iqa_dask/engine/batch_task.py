"""On a worker: read, decode, measure and journal one batch."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import File, file_of
from iqa_dask.engine.fetcher import Content, Fetcher, fetch_one
from iqa_dask.engine.work import Receipt, Record, Row, Work, table_of, undefined
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened
from iqa_dask.images.sizes import RESIZED, check_sizes
from iqa_dask.kernels.resample import resized
from iqa_dask.metrics.base import Metric, Score, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.records import as_table, features_column


class Reference(NamedTuple):
    """Its picture keeps whatever the metrics derive from it, for the next copy."""

    picture: Picture
    sha256: bytes
    notes: list[str]
    depends: set[str]


def score_batch(work: Work, rows: pa.Table, *shared: bytes) -> Receipt:
    prepared = dict(pair for blob in shared if blob for pair in [pickle.loads(blob)])
    listed = rows.to_pylist()
    files = [[file for file in _files(work, row) if file not in prepared] for row in listed]
    records, large = [], []
    with Fetcher(work.reader, (file for group in files for file in group)) as fetcher:
        scorer = _Scorer(work, fetcher, prepared)
        for place, (row, used) in enumerate(zip(listed, files, strict=True)):
            records.append(record := Record(work, row))
            with record.catching():
                if needs := scorer.score(row, record):
                    large.append((place, needs))
            for file in used:
                fetcher.done(file)
    return Receipt(work.keep(table_of(records)), large, outage=fetcher.outages > 0 and not fetcher.successes)


def prepare_reference(work: Work, file: File) -> bytes:
    """A node of the graph that several batches share. Each gets a copy of its own, so threads cannot clash."""
    with suppress(RowError):  # each batch then meets the failure itself
        content = fetch_one(work.reader, file)
        with work.limited():
            height, width = Opened(content.data, work.rules).shape
            if height * width <= work.tile_above:
                reference = _decode_reference(work, content)
                for metric in (metric for metric in work.metrics if metric.info.costly_reference):
                    _measure(metric, reference.picture, Picture(reference.picture.pixels))
                return pickle.dumps((file, reference), pickle.HIGHEST_PROTOCOL)
    return b""


def rescore(work: Work, metric: Metric, rows: pa.Table) -> pa.Table | None:
    """From stored features, without the images."""
    records = []
    for row, features in zip(rows.drop_columns("features").to_pylist(), rows["features"], strict=True):
        record = Record(work, row)
        record.scored(metric, metric.predict(features.values.to_numpy()))
        records.append(record.fields | row | {features_column(metric): None})
    return work.keep(as_table(records))


class _Scorer:
    def __init__(self, work: Work, fetcher: Fetcher, prepared: dict[File, Reference]) -> None:
        self._work, self._fetcher, self._prepared = work, fetcher, prepared
        self._latest: dict[File, Reference] = {}

    def score(self, row: Row, record: Record) -> int:
        """Returns the bits of the metrics that are left for tiles."""
        work = self._work
        content = self._fetcher.get(file_of(row, "image"))
        record.fields["sha256"] = content.sha256
        metrics = work.chosen(row["needs"])
        if row["known"] not in (None, content.sha256) or self._reference_differs(row, record):
            metrics = [m for m in work.metrics if not (m.info.needs_reference and row["pair_status"])]
        elif not metrics and row["known"]:
            return 0
        if any(metric.info.needs_reference for metric in metrics):
            with suppress(RowError):  # waits outside the time limit, and fails below
                self._reference_hash(row)
        with work.limited():
            return work.bits(
                self._decode_and_measure(row, Opened(content.data, work.rules, row["image"]), metrics, record)
            )

    def _decode_and_measure(self, row: Row, opened: Opened, metrics: list[Metric], record: Record) -> list[Metric]:
        """Returns the metrics that are left for tiles."""
        picture = None
        for metric in [metric for metric in metrics if metric.info.view]:
            picture = Picture(opened.pixels(metric.info.view))
            record.decoded(opened.shape, opened.notes, opened.depends)
            record.scored(metric, _measure(metric, picture, picture))
        whole = [metric for metric in metrics if not metric.info.view]
        if (picture and not whole) or (whole and opened.shape[0] * opened.shape[1] > self._work.tile_above):
            return whole
        if picture is None or picture.shape != opened.shape:
            picture = Picture(opened.pixels())
        record.decoded(opened.shape, opened.notes, opened.depends)
        reference = None
        if any(metric.info.needs_reference for metric in whole):
            with record.catching(of_pair=True):
                reference = self._reference(row, picture.shape, record)
        for metric in whole:
            if against := reference if metric.info.needs_reference else picture:
                record.scored(metric, _measure(metric, against, picture))
        return []

    def _reference(self, row: Row, shape: Shape, record: Record) -> Picture:
        file = file_of(row, "reference")
        record.fields["reference_sha256"] = self._reference_hash(row)
        if not (reference := self._prepared.get(file) or self._latest.get(file)):
            self._latest.clear()
            reference = self._latest[file] = _decode_reference(self._work, self._fetcher.get(file), row["reference"])
        check_sizes(reference.picture.shape, shape, self._work.rules)
        if reference.picture.shape == shape:
            record.paired(reference.notes, reference.depends)
            return reference.picture
        record.paired([*reference.notes, RESIZED], [*reference.depends, self._work.rules.condition("resize")])
        return reference.picture.derive(_resized, shape)

    def _reference_hash(self, row: Row) -> bytes:
        file = file_of(row, "reference")
        return (self._prepared.get(file) or self._fetcher.get(file)).sha256

    def _reference_differs(self, row: Row, record: Record) -> bool:
        if row["known_reference"] and _reads_reference(self._work, row):
            with record.catching(of_pair=True):
                return bool(self._reference_hash(row) != row["known_reference"])
        return False


def _files(work: Work, row: Row) -> Sequence[File]:
    return [file_of(row, side) for side in ("image", "reference")[: 1 + _reads_reference(work, row)]]


def _reads_reference(work: Work, row: Row) -> bool:
    """A row that needs nothing is being verified."""
    metrics = work.chosen(row["needs"]) or work.metrics
    return not row["pair_status"] and any(metric.info.needs_reference for metric in metrics)


def _decode_reference(work: Work, content: Content, name: str = "") -> Reference:
    opened = Opened(content.data, work.rules, name)
    return Reference(Picture(opened.pixels()), content.sha256, opened.notes, opened.depends)


def _resized(picture: Picture, shape: Shape) -> Picture:
    return Picture(resized(picture.pixels, shape))


def _measure(metric: Metric, reference: Picture, distorted: Picture) -> Score:
    try:
        return metric.defined(metric.score(reference, distorted))
    except UndefinedError as error:
        return undefined(error)
