"""On a worker: read, decode, measure and journal one batch."""

import hashlib
import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import SIDES, File, Reader, file_of
from iqa_dask.engine.assignment import Assignment, Receipt, RecordDraft, Row, table_of, undefined
from iqa_dask.engine.fetcher import Content, Fetcher, fetch_one
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened
from iqa_dask.images.sizes import fitting
from iqa_dask.metrics.base import Metric, Score, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.results.records import as_table, journal_column


class Reference(NamedTuple):
    """Its picture keeps whatever the metrics derive from it, for the next copy."""

    picture: Picture
    sha256: bytes
    notes: list[str]
    depends: set[str]


def score_batch(assignment: Assignment, rows: pa.Table, *shared: bytes) -> Receipt:
    prepared = dict(pair for blob in shared if blob for pair in [pickle.loads(blob)])
    listed = rows.to_pylist()
    files = [[file for file in _files(assignment, row) if file not in prepared] for row in listed]
    records, large = [], []
    with Fetcher(assignment.reader, (file for group in files for file in group)) as fetcher:
        scorer = _Scorer(assignment, fetcher, prepared)
        for place, (row, used) in enumerate(zip(listed, files, strict=True)):
            records.append(record := RecordDraft(assignment, row))
            with record.catching():
                if needs := scorer.score(row, record):
                    large.append((place, needs))
            for file in used:
                fetcher.done(file)
    return assignment.keep(table_of(records))._replace(
        large=large, outage=fetcher.outages > 0 and not fetcher.successes
    )


def prepare_reference(assignment: Assignment, file: File) -> bytes:
    """A node of the graph that several batches share. Each gets a copy of its own, so threads cannot clash."""
    with suppress(RowError):  # each batch then meets the failure itself
        content = fetch_one(assignment.reader, file)
        with assignment.limited():
            height, width = Opened(content.data, assignment.rules).shape
            if height * width <= assignment.tile_above:
                reference = _decode_reference(assignment, content)
                for metric in (metric for metric in assignment.metrics if metric.info.costly_reference):
                    _measure(metric, reference.picture, Picture(reference.picture.pixels))
                return pickle.dumps((file, reference), pickle.HIGHEST_PROTOCOL)
    return b""


def rescore(assignment: Assignment, metric: Metric, rows: pa.Table) -> Receipt:
    """From stored features, without the images. The scores inherit the conditions of their records."""
    outputs = assignment.outputs[assignment.metrics.index(metric)]
    already_stored = {journal_column(output): None for output in outputs if output.kind == "features"}
    records = []
    for inherited, features in zip(rows.drop_columns("features").to_pylist(), rows["features"], strict=True):
        record = RecordDraft(assignment, inherited)
        record.scored(metric, metric.predict(features.values.to_numpy()))
        records.append(record.fields | inherited | already_stored)
    return assignment.keep(as_table(records))


def hash_files(reader: Reader, rows: pa.Table) -> pa.Table:
    """Those of the rows whose files still have the contents `sha256` and `reference_sha256`."""
    listed = rows.to_pylist()
    digests = {"image": "sha256", "reference": "reference_sha256"}
    wanted = [{file_of(row, side): row[digest] for side, digest in digests.items() if row[digest]} for row in listed]
    agreeing = []
    with Fetcher(reader, (file for files in wanted for file in files)) as fetcher:
        for files in wanted:
            try:
                agreeing.append(all(fetcher.get(file).sha256 == digest for file, digest in files.items()))
            except RowError:
                agreeing.append(False)
            for file in files:
                fetcher.done(file)
    return rows.select(["row"]).filter(pa.array(agreeing, pa.bool_()))


class _Scorer:
    def __init__(self, assignment: Assignment, fetcher: Fetcher, prepared: dict[File, Reference]) -> None:
        self._assignment, self._fetcher, self._prepared = assignment, fetcher, prepared
        self._latest: dict[File, Reference] = {}

    def score(self, row: Row, record: RecordDraft) -> int:
        """Returns the bits of the metrics that are left for tiles."""
        assignment = self._assignment
        try:
            content = self._fetcher.get(file_of(row, "image"))
        except RowError as error:
            # In a shard or a store, rot can leave no bytes to hash. The content is still not what was scored.
            if error.status == "damaged" and row["known"]:
                record.fields["sha256"] = hashlib.sha256(row["key"]).digest()
            raise
        record.fields["sha256"] = content.sha256
        metrics = assignment.chosen(row["needs"])
        if row["known"] not in (None, content.sha256) or self._reference_differs(row, record):
            metrics = [m for m in assignment.metrics if not (m.info.needs_reference and row["pair_status"])]
        elif not metrics and row["known"]:
            return 0
        if any(metric.info.needs_reference for metric in metrics):
            with suppress(RowError):  # waits outside the time limit, and fails below
                self._reference_hash(row)
        with assignment.limited():
            return assignment.bits(
                self._decode_and_measure(row, Opened(content.data, assignment.rules, row["image"]), metrics, record)
            )

    def _decode_and_measure(self, row: Row, opened: Opened, metrics: list[Metric], record: RecordDraft) -> list[Metric]:
        """Returns the metrics that are left for tiles."""
        whole = [metric for metric in metrics if not metric.info.view]
        is_tiled = bool(whole) and opened.shape[0] * opened.shape[1] > self._assignment.tile_above
        picture = None
        for metric in [metric for metric in metrics if metric.info.view]:
            if not metric.info.takes_any_view:
                picture = Picture(opened.pixels(metric.info.view))
            elif picture is None:
                picture = Picture(opened.pixels(None if whole and not is_tiled else metric.info.view))
            record.decoded(opened.shape, opened.notes, opened.depends)
            record.scored(metric, _measure(metric, picture, picture))
        if is_tiled or (picture and not whole):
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

    def _reference(self, row: Row, shape: Shape, record: RecordDraft) -> Picture:
        file = file_of(row, "reference")
        record.fields["reference_sha256"] = self._reference_hash(row)
        if not (reference := self._prepared.get(file) or self._latest.get(file)):
            self._latest.clear()
            reference = self._latest[file] = _decode_reference(
                self._assignment, self._fetcher.get(file), row["reference"]
            )
        fit = fitting(reference.picture.shape, shape, self._assignment.rules)
        record.paired([*reference.notes, *fit.notes], [*reference.depends, *fit.depends])
        return fit.applied(reference.picture)

    def _reference_hash(self, row: Row) -> bytes:
        file = file_of(row, "reference")
        return (self._prepared.get(file) or self._fetcher.get(file)).sha256

    def _reference_differs(self, row: Row, record: RecordDraft) -> bool:
        if row["known_reference"] and _reads_reference(self._assignment, row):
            with record.catching(of_pair=True):
                return bool(self._reference_hash(row) != row["known_reference"])
        return False


def _files(assignment: Assignment, row: Row) -> Sequence[File]:
    return [file_of(row, side) for side in (SIDES if _reads_reference(assignment, row) else SIDES[:1])]


def _reads_reference(assignment: Assignment, row: Row) -> bool:
    """A row that needs nothing is being verified."""
    metrics = assignment.chosen(row["needs"]) or assignment.metrics
    return not row["pair_status"] and any(metric.info.needs_reference for metric in metrics)


def _decode_reference(assignment: Assignment, content: Content, name: str = "") -> Reference:
    opened = Opened(content.data, assignment.rules, name)
    return Reference(Picture(opened.pixels()), content.sha256, opened.notes, opened.depends)


def _measure(metric: Metric, reference: Picture, distorted: Picture) -> Score:
    try:
        return metric.defined(metric.score(reference, distorted))
    except UndefinedError as error:
        return undefined(error)
