"""A run's plan: its rows and metrics. With the journal, it is all that the table is made from."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, Corpus
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Rules
from iqa_dask.metrics.base import Metric, Output
from iqa_dask.results.keys import RowKeys
from iqa_dask.results.records import with_halves, with_key
from iqa_dask.results.standard import Standard, default_standard
from iqa_dask.storage.database import SLICE, Database, Table
from iqa_dask.storage.marker import MARKER
from iqa_dask.storage.spool import Spool
from iqa_dask.tables import TEXT, attributes, described, numbers, parquet_slices, write_parquet

_OF_VERSION_1 = ("key", *SIDES, "image_size", "status", "reason", "pair_status", "pair_reason")
_REFERENCE_BYTES = pa.field("reference_bytes", pa.int64())
OWN_COLUMNS: tuple[str, ...] = (*_OF_VERSION_1, _REFERENCE_BYTES.name)
_SHOWN = ("row", "width", "height", "bytes", "sha256", "notes", "poor")
RESERVED = {*OWN_COLUMNS, *_SHOWN, "zarr.json", "lease", "data", MARKER}


@dataclass(frozen=True)
class PlannedMetric:
    """A metric as results describe it, which needs neither its code nor its model."""

    name: str
    needs_reference: bool
    outputs: tuple[Output, ...]
    attributes: dict[str, Any]
    causes: str = ""  # the column that says why an image is poor

    @classmethod
    def of(cls, metric: Metric) -> "PlannedMetric":
        info = metric.info
        causes = info.note_column if info.note_is_cause else ""
        return cls(info.name, info.needs_reference, metric.outputs, metric.attributes, causes)

    @classmethod
    def from_json(cls, about: dict[str, Any]) -> "PlannedMetric":
        if "outputs" not in about:
            return cls._from_version_1(about)
        outputs = tuple(Output(one["kind"], one["key"], tuple(one["columns"])) for one in about["outputs"])
        return cls(about["name"], about["needs_reference"], outputs, about["attributes"], about["causes"])

    @classmethod
    def _from_version_1(cls, about: dict[str, Any]) -> "PlannedMetric":
        name, key, note_column = about["name"], about["key"], about["note_column"]
        outputs = [Output("score", key, (name,)), Output("text", key, (note_column,) if note_column else ())]
        if about["feature_names"]:
            columns = tuple(f"{name}_{feature}" for feature in about["feature_names"])
            outputs.append(Output("features", about["features_column"].removeprefix("features:"), columns))
        causes = note_column if note_column.endswith("_causes") else ""
        return cls(name, about["needs_reference"], tuple(outputs), about["attributes"], causes)


@dataclass(frozen=True)
class Plan:
    """`rows` has `OWN_COLUMNS`, with the key in halves. `carried` has a manifest's other columns, row for row."""

    rows: Table
    carried: Spool | None
    metrics: Sequence[PlannedMetric]
    standard: Standard
    run: int
    conditions: Sequence[str]
    source: str
    match: str | None = None

    @classmethod
    def of(
        cls, corpus: Corpus, metrics: Sequence[Metric], standard: Standard, rules: Rules, run: int, conditions: set[str]
    ) -> "Plan":
        keys = RowKeys(corpus.reader, corpus.has_references)

        def planned(rows: pa.Table) -> pa.Table:
            rows = within_limit(rows, rules).append_column("key", keys.of(rows))
            return with_halves(rows.append_column("reference_bytes", rows["reference_size"]).select(OWN_COLUMNS))

        schema = planned(corpus.rows.schema.empty_table()).schema
        rows = corpus.database.load("plan", schema, map(planned, corpus.rows.slices()))
        holding, source = sorted(rules.conditions | conditions), str(corpus.reader.root("image"))
        described = [PlannedMetric.of(metric) for metric in metrics]
        return cls(rows, corpus.carried, described, standard, run, holding, source, corpus.match)

    @property
    def shown_metrics(self) -> list[PlannedMetric]:
        """Those that have a column. An audit's hash has none, and comes last."""
        return [metric for metric in self.metrics if metric.outputs[0].columns]

    def carried_slice(self, start: int, stop: int) -> pa.Table | None:
        """Under the names that results give those columns."""
        taken = [*OWN_COLUMNS, *(metric.name for metric in self.metrics)]
        return None if self.carried is None else under_free_names(self.carried.slice(start, stop), taken)

    def write(self, file: Path) -> Path:
        about = {"run": self.run, "conditions": self.conditions, "source": self.source, "match": self.match}
        about |= {"metrics": [asdict(metric) for metric in self.metrics], "standard": asdict(self.standard)}

        def stored(start: int, stop: int) -> pa.Table:
            rows = with_key(self.rows.slice(start, stop))
            return described(side_by_side(rows, self.carried_slice(start, stop)), about)

        slices = (stored(start, start + SLICE) for start in range(0, len(self.rows), SLICE))
        return write_parquet(file, stored(0, 0).schema, slices)

    @classmethod
    def read(cls, database: Database, stream: IO[bytes]) -> "Plan":
        slices: Iterator[pa.Table] = parquet_slices(stream)
        blank = next(slices)
        about = attributes(blank.schema)
        metrics = [PlannedMetric.from_json(metric) for metric in about.pop("metrics")]
        if "standard" in about:
            own, standard = OWN_COLUMNS, Standard(**about.pop("standard"))
        else:
            own, standard = _OF_VERSION_1, default_standard({metric.name: metric.attributes for metric in metrics})
        rows = database.create("plan", with_halves(blank.select(_OF_VERSION_1)).schema.append(_REFERENCE_BYTES))
        others = blank.drop_columns(list(own)).schema
        carried = Spool(database, others) if others.names else None
        for piece in slices:
            rows.append(with_halves(piece.select(own)))
            if carried is not None:
                carried.append(piece.select(others.names))
        return cls(rows, carried, metrics, standard, **about)


def side_by_side(rows: pa.Table, others: pa.Table | None) -> pa.Table:
    if others is None or not others.num_columns:
        return rows
    return pa.table(
        [*rows.columns, *others.columns], schema=pa.schema([*rows.schema, *others.schema], rows.schema.metadata)
    )


def under_free_names(carried: pa.Table, taken: Sequence[str]) -> pa.Table:
    from iqa_dask.metrics.registry import column_names  # which loads every metric, and `status` needs none

    used, fields = {*RESERVED, *column_names(), *taken}, []
    for field in carried.schema:
        fields.append(field.with_name(_free_name(field.name, used)))
        used.add(fields[-1].name.lower())
    return pa.table(carried.columns, schema=pa.schema(fields))


def _free_name(title: str, used: set[str]) -> str:
    """A manifest's column under a name that is safe as a folder's, and is not one of ours."""
    name = re.sub(r"[/\\\x00-\x1f]|^[._]+", "_", title)[:100] or "column"
    while name.lower() in used or name.endswith("_calibrated"):
        name = f"manifest_{name}_" if name.endswith("_calibrated") else f"manifest_{name}"
    return name


def within_limit(rows: pa.Table, rules: Rules) -> pa.Table:
    """A file that is too large is never read."""
    verdicts = {"image": ("status", "reason", ""), "reference": ("pair_status", "pair_reason", "Reference: ")}
    for side, (status_column, reason_column, prefix) in verdicts.items():
        sizes = numbers(rows[f"{side}_size"], 0)
        if not (sizes > rules.max_bytes).any():
            continue
        statuses, reasons = rows[status_column].to_pylist(), rows[reason_column].to_pylist()
        for index, size in enumerate(sizes.tolist()):
            try:
                rules.check_bytes(size)
            except RowError as error:
                statuses[index], reasons[index] = error.status, prefix + error.reason
        for name, values in ((status_column, statuses), (reason_column, reasons)):
            rows = rows.set_column(rows.column_names.index(name), name, pa.array(values, TEXT))
    return rows
