"""On a worker: read, decode, measure and journal one batch."""

import hashlib
import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import pyarrow as pa

from iqa_dask.arrays import Shape
from iqa_dask.corpus.corpus import SIDES, File, file_of
from iqa_dask.engine.assignment import Assignment, BatchResult, Needs, RecordDraft, Row, records_of, undefined_score
from iqa_dask.engine.fetcher import Content, Fetcher, fetch_one
from iqa_dask.engine.user_calls import Waiting, make_calls
from iqa_dask.engine.worker import begin_item, blame_item
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.images.shrinking import SMALL_SIDE
from iqa_dask.images.sizes import fitting
from iqa_dask.metrics.base import Metric, Score, UndefinedError
from iqa_dask.metrics.picture import Picture
from iqa_dask.metrics.user import Call, Input, UserMetric
from iqa_dask.results.columns import FromBytes, FromPicture
from iqa_dask.results.records import as_table, journal_title


class Reference(NamedTuple):
    """A decoded reference. Its picture keeps whatever the metrics derive from it, for the next copy."""

    picture: Picture
    sha256: bytes
    notes: list[str]
    depends: set[str]


def score_batch(assignment: Assignment, batch: pa.Table, *shared: bytes) -> BatchResult:
    """Make a record of each row, and store them. `shared` has what `prepare_reference` returned."""
    started = time.monotonic()
    prepared = dict(pickle.loads(pickled) for pickled in shared if pickled)
    rows = batch.to_pylist()
    files_by_row = [[file for file in _files_of(assignment, row) if file not in prepared] for row in rows]
    records: list[RecordDraft] = []
    left_for_tiles: list[tuple[int, Needs]] = []

    def score_rows(fetcher: Fetcher) -> Iterator[list[Waiting]]:
        """Score each row, and yield the calls of users' functions that it still waits for."""
        scorer = _RowScorer(assignment, fetcher, prepared)
        for index, (row, files) in enumerate(zip(rows, files_by_row, strict=True)):
            begin_item(index)
            record = RecordDraft(assignment, row)
            with record.catching():
                if needs := scorer.score(row, record):
                    left_for_tiles.append((index, needs))
            records.append(record)
            for file in files:
                fetcher.done(file)
            yield scorer.take_waiting(index, record)

    with Fetcher(assignment.reader, (file for files in files_by_row for file in files)) as fetcher:
        make_calls(score_rows(fetcher), assignment.rows_per_call)
    met_outage = fetcher.outages > 0 and not fetcher.successes
    result = assignment.store(records_of(records))
    return result._replace(left_for_tiles=left_for_tiles, met_outage=met_outage, seconds=time.monotonic() - started)


def prepare_reference(assignment: Assignment, file: File) -> bytes:
    """Prepare a reference that several batches share. It is pickled, so that each thread gets a copy of its own."""
    with suppress(RowError), blame_item():  # each batch then meets the failure itself
        content = fetch_one(assignment.reader, file)
        with assignment.time_limit():
            height, width = Opened(content.data, assignment.rules).shape
            if height * width <= assignment.tile_above:
                reference = _decode_reference(assignment, content)
                # Scoring the reference against itself leaves all that is derived from it in its picture.
                for metric in assignment.metrics:
                    if metric.info.costly_reference:
                        _measure(metric, reference.picture, Picture(reference.picture.pixels))
                return pickle.dumps((file, reference), pickle.HIGHEST_PROTOCOL)
    return b""


def rescore(assignment: Assignment, metric: Metric, rows: pa.Table) -> BatchResult:
    """Score rows from their stored features, without the images. The scores inherit those records' conditions."""
    outputs = assignment.outputs_of(metric)
    already_stored = {journal_title(output): None for output in outputs if output.kind == "features"}
    records = []
    for inherited, features in zip(rows.drop_columns("features").to_pylist(), rows["features"], strict=True):
        record = RecordDraft(assignment, inherited)
        record.set_score(metric, metric.predict(features.values.to_numpy()))
        records.append(record.fields | inherited | already_stored)
    return assignment.store(as_table(records))


class _RowScorer:
    def __init__(self, assignment: Assignment, fetcher: Fetcher, prepared: dict[File, Reference]) -> None:
        self._assignment = assignment
        self._fetcher = fetcher
        self._prepared = prepared
        self._last_reference: dict[File, Reference] = {}  # the copies of one reference follow each other
        self._defers = any(metric.info.batch or metric.info.columns for metric in assignment.metrics)
        self._deferred: dict[Call, tuple[list[UserMetric], Input]] = {}

    def take_waiting(self, place: int, record: RecordDraft) -> list[Waiting]:
        """Hand over the calls that the last row has left for later."""
        deferred, self._deferred = self._deferred, {}
        return [Waiting(place, record, metrics, given) for metrics, given in deferred.values()]

    def score(self, row: Row, record: RecordDraft) -> Needs:
        """Fill in a row's record, and return what is left for tiles."""
        assignment = self._assignment
        content = self._fetch_image(row, record)
        needs = row["needs"]
        if row["known_sha256"] not in (None, content.sha256) or self._has_other_reference(row, record):
            # Other bytes under the same size and date: nothing that is stored is of this content.
            possible = [one for one in assignment.metrics if not (one.info.needs_reference and row["pair_status"])]
            needs = assignment.needs_of([*possible, *assignment.computed])
        elif not needs and row["known_sha256"]:  # it was only to be verified
            return []
        if any(metric.info.needs_reference for metric in assignment.metrics_in(needs)):
            with suppress(RowError):  # this waits outside the time limit, and fails again inside it
                self._reference_sha256(row)
        with assignment.time_limit():
            return assignment.needs_of(self._decode_and_measure(row, content, needs, record))

    def _fetch_image(self, row: Row, record: RecordDraft) -> Content:
        try:
            content = self._fetcher.get(file_of(row, "image"))
        except RowError as error:
            # In a shard or a store, rot can leave no bytes to hash. The content is still not what was scored.
            if error.status == "damaged" and row["known_sha256"]:
                record.fields["sha256"] = hashlib.sha256(row["key"]).digest()
            raise
        record.fields["sha256"] = content.sha256
        return content

    def _decode_and_measure(self, row: Row, content: Content, needs: Needs, record: RecordDraft) -> list[Metric]:
        """Decode no more pixels than are needed, and return the metrics that are left for tiles."""
        assignment = self._assignment
        metrics = assignment.metrics_in(needs)
        computed = assignment.computed_in(needs)
        from_picture = [column for column in computed if isinstance(column, FromPicture)]
        if from_bytes := [column for column in computed if isinstance(column, FromBytes)]:
            inventory = Inventory(content.data if isinstance(content.data, bytes) else b"")
            for wanted in from_bytes:
                record.set_computed(wanted, wanted.compute(inventory))
        if computed and not metrics and not from_picture:
            return []

        opened = Opened(content.data, assignment.rules, row["image"])
        full_size = [metric for metric in metrics if not metric.info.view]
        is_tiled = bool(full_size) and opened.shape[0] * opened.shape[1] > assignment.tile_above

        @cache  # so that metrics of one view share their work
        def decode(view: int | None) -> Picture:
            picture = opened.picture(view)
            record.set_decoded(opened.shape, opened.notes, opened.depends)
            return picture

        picture = None
        for metric in metrics:
            if metric.info.view:
                picture = decode(metric.info.view)
                record.set_score(metric, _measure(metric, picture, picture))
        for column in from_picture:
            picture = picture or decode(None if full_size and not is_tiled else SMALL_SIDE**2)
            record.set_computed(column, column.compute(picture))
        if is_tiled or (picture and not full_size):
            return full_size

        if picture is None or picture.shape != opened.shape:
            picture = decode(None)
        reference = None
        if any(metric.info.needs_reference for metric in full_size):
            with record.catching(of_pair=True):
                reference = self._reference_for(row, picture.shape, record)
        for metric in full_size:
            against = reference if metric.info.needs_reference else picture
            if against and self._defers and isinstance(metric, UserMetric):
                fields = pickle.loads(row["fields"]) if metric.info.columns else {}
                given = Input(metric.measure(against, picture, None), fields)
                self._deferred.setdefault(metric.call, ([], given))[0].append(metric)
            elif against:
                record.set_score(metric, _measure(metric, against, picture))
        return []

    def _reference_for(self, row: Row, shape: Shape, record: RecordDraft) -> Picture:
        """Return the row's reference, fitted to a copy of this shape."""
        file = file_of(row, "reference")
        record.fields["reference_sha256"] = self._reference_sha256(row)
        reference = self._prepared.get(file) or self._last_reference.get(file)
        if reference is None:
            self._last_reference.clear()  # before decoding, so that two are never held
            reference = _decode_reference(self._assignment, self._fetcher.get(file), row["reference"])
            self._last_reference[file] = reference
        fit = fitting(reference.picture.shape, shape, self._assignment.rules)
        record.set_paired([*reference.notes, *fit.notes], [*reference.depends, *fit.depends])
        return fit.applied(reference.picture)

    def _reference_sha256(self, row: Row) -> bytes:
        file = file_of(row, "reference")
        return (self._prepared.get(file) or self._fetcher.get(file)).sha256

    def _has_other_reference(self, row: Row, record: RecordDraft) -> bool:
        if row["known_reference_sha256"] and _reads_reference(self._assignment, row):
            with record.catching(of_pair=True):
                return bool(self._reference_sha256(row) != row["known_reference_sha256"])
        return False


def _files_of(assignment: Assignment, row: Row) -> Sequence[File]:
    sides = SIDES if _reads_reference(assignment, row) else SIDES[:1]
    return [file_of(row, side) for side in sides]


def _reads_reference(assignment: Assignment, row: Row) -> bool:
    # A row that needs nothing is being verified, and so is its reference.
    metrics = assignment.metrics_in(row["needs"]) if row["needs"] else assignment.metrics
    return not row["pair_status"] and any(metric.info.needs_reference for metric in metrics)


def _decode_reference(assignment: Assignment, content: Content, name: str = "") -> Reference:
    opened = Opened(content.data, assignment.rules, name)
    return Reference(Picture(opened.layers()), content.sha256, opened.notes, opened.depends)


def _measure(metric: Metric, reference: Picture, distorted: Picture) -> Score:
    try:
        return metric.defined(metric.score(reference, distorted))
    except UndefinedError as error:
        return undefined_score(error)
