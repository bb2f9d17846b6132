"""A run's plan: its rows, and what is to be measured. With the journal, it is all that results are made from."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from iqa_dask.corpus.corpus import SIDES, Corpus
from iqa_dask.corpus.places import Place, places_of
from iqa_dask.database.connection import Database, Table
from iqa_dask.database.spool import Spool
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Rules
from iqa_dask.metrics.base import Metric, Output, by_products_of
from iqa_dask.results.carried import rename_carried
from iqa_dask.results.columns import COMPUTED, PERCEPTUAL_HASH, Computed
from iqa_dask.results.grading import GradingRule, default_rule
from iqa_dask.results.keys import RowKeys
from iqa_dask.results.records import HASH_AS_METRIC, merge_key, split_key
from iqa_dask.tables import TEXT, attributes, numbers, parquet_slices, side_by_side, with_attributes, write_parquet

_COLUMNS_OF_VERSION_1 = ("key", *SIDES, "image_size", "status", "reason", "pair_status", "pair_reason")
_REFERENCE_BYTES = pa.field("reference_bytes", pa.int64())
PLAN_COLUMNS: tuple[str, ...] = (*_COLUMNS_OF_VERSION_1, _REFERENCE_BYTES.name)


@dataclass(frozen=True)
class PlannedMetric:
    """A metric as results describe it, which needs neither its code nor its model."""

    name: str
    needs_reference: bool
    outputs: tuple[Output, ...]  # the score or the vector first
    attributes: dict[str, Any]
    causes: str = ""  # the column that says why an image is poor

    @classmethod
    def of(cls, metric: Metric) -> "PlannedMetric":
        info = metric.info
        causes = info.note_column if info.note_is_cause else ""
        return cls(info.name, info.needs_reference, metric.outputs, metric.attributes, causes)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PlannedMetric":
        if "outputs" not in stored:
            return cls._from_version_1(stored)
        outputs = tuple(Output(one["kind"], one["key"], tuple(one["columns"])) for one in stored["outputs"])
        return cls(stored["name"], stored["needs_reference"], outputs, stored["attributes"], stored["causes"])

    @classmethod
    def _from_version_1(cls, stored: dict[str, Any]) -> "PlannedMetric":
        name, key, note_column = stored["name"], stored["key"], stored["note_column"]
        outputs = [Output("score", key, (name,)), Output("text", key, (note_column,) if note_column else ())]
        if stored["feature_names"]:
            columns = tuple(f"{name}_{feature}" for feature in stored["feature_names"])
            outputs.append(Output("features", stored["features_column"].removeprefix("features:"), columns))
        causes = note_column if note_column.endswith("_causes") else ""
        return cls(name, stored["needs_reference"], tuple(outputs), stored["attributes"], causes)

    @property
    def size(self) -> int | None:
        """Return the length of its vector, or None if it gives a score."""
        return self.attributes.get("size")

    @property
    def columns(self) -> list[str]:
        """Name the carried columns that it is given."""
        return list(self.attributes.get("columns", ()))


@dataclass(frozen=True)
class Plan:
    """`rows` has `PLAN_COLUMNS`, with the key split. A status there is a verdict that the listing alone could give."""

    rows: Table
    carried: Spool | None  # a manifest's other columns, row for row
    metrics: Sequence[PlannedMetric]
    grading: GradingRule
    run: int
    conditions: Sequence[str]  # those that hold in this run
    source: str
    match: str | None = None
    computed: Sequence[Computed] = ()
    places: dict[str, Place] = field(default_factory=dict)  # by side
    by_products: Sequence[PlannedMetric] = ()  # which nobody asked for, so no status depends on them

    @property
    def measured(self) -> list[PlannedMetric]:
        return [*self.metrics, *self.by_products]

    @classmethod
    def of(
        cls,
        corpus: Corpus,
        metrics: Sequence[Metric],
        computed: Sequence[Computed],
        grading: GradingRule,
        rules: Rules,
        run: int,
        conditions: set[str],
    ) -> "Plan":
        """Plan a row for each of the corpus's, in its order."""
        keys = RowKeys(corpus.reader, corpus.has_references)

        def plan_slice(rows: pa.Table) -> pa.Table:
            rows = refuse_large_files(rows, rules)
            rows = rows.append_column("key", keys.of(rows))
            rows = rows.append_column("reference_bytes", rows["reference_size"])
            return split_key(rows.select(PLAN_COLUMNS))

        schema = plan_slice(corpus.rows.schema.empty_table()).schema
        return cls(
            rows=corpus.database.from_slices("plan", schema, map(plan_slice, corpus.rows.slices())),
            carried=corpus.carried,
            metrics=[PlannedMetric.of(metric) for metric in metrics],
            grading=grading,
            run=run,
            conditions=sorted(rules.conditions | conditions),
            source=str(corpus.reader.root("image")),
            match=corpus.match,
            computed=computed,
            places=places_of(corpus.reader),
            by_products=[PlannedMetric.of(metric) for metric in by_products_of(metrics)],
        )

    def carried_slice(self, start: int, stop: int) -> pa.Table | None:
        """Read some rows of the carried columns, under the names that results give them."""
        if self.carried is None:
            return None
        taken = [*PLAN_COLUMNS, *(metric.name for metric in self.metrics)]
        taken += [f"{metric.name}_dim" for metric in self.metrics if metric.size]
        return rename_carried(self.carried.slice(start, stop), taken)

    def write(self, file: Path) -> Path:
        about = {
            "run": self.run,
            "conditions": self.conditions,
            "source": self.source,
            "match": self.match,
            "metrics": [asdict(metric) for metric in self.metrics],
            "standard": asdict(self.grading),
        }
        # Readers of version 2 allow no further attribute of the table, and pass over those of a column.
        about_images = {
            "computed": [column.name for column in self.computed],
            "places": {side: asdict(place) for side, place in self.places.items()},
            "by_products": [asdict(metric) for metric in self.by_products],
        }

        def stored_slice(start: int, stop: int) -> pa.Table:
            rows = side_by_side(merge_key(self.rows.slice(start, stop)), self.carried_slice(start, stop))
            return with_attributes(rows, about, {"image": about_images})

        slices = (stored_slice(start, stop) for start, stop in self.rows.slice_bounds())
        return write_parquet(file, stored_slice(0, 0).schema, slices)

    @classmethod
    def read(cls, database: Database, stream: IO[bytes]) -> "Plan":
        """Read a plan of any version."""
        slices = parquet_slices(stream)
        header = next(slices)
        about = attributes(header.schema)
        about_images = attributes(header.field("image"))

        stored_metrics = [PlannedMetric.from_json(metric) for metric in about.pop("metrics")]
        metrics = [metric for metric in stored_metrics if metric.outputs[0].key != HASH_AS_METRIC]
        computed = [column for column in COMPUTED if column.name in about_images.get("computed", ())]
        if len(metrics) < len(stored_metrics):
            computed.append(PERCEPTUAL_HASH)
        places = {side: Place(**place) for side, place in about_images.get("places", {}).items()}
        if "standard" in about:
            own_columns = PLAN_COLUMNS
            grading = GradingRule(**about.pop("standard"))
        else:
            own_columns = _COLUMNS_OF_VERSION_1
            grading = default_rule({metric.name: metric.attributes for metric in metrics})

        schema = split_key(header.select(_COLUMNS_OF_VERSION_1)).schema.append(_REFERENCE_BYTES)
        rows = database.create_table("plan", schema)
        carried_schema = header.drop_columns(list(own_columns)).schema
        carried = Spool(database, carried_schema) if carried_schema.names else None
        for piece in slices:
            rows.append(split_key(piece.select(own_columns)))
            if carried is not None:
                carried.append(piece.select(carried_schema.names))
        about["by_products"] = list(map(PlannedMetric.from_json, about_images.get("by_products", ())))
        return cls(rows, carried, metrics, grading, computed=computed, places=places, **about)


def refuse_large_files(rows: pa.Table, rules: Rules) -> pa.Table:
    """Give the status `too_large` to a corpus's rows whose files pass --max-bytes, so that those are never read."""
    verdict_columns = {"image": ("status", "reason", ""), "reference": ("pair_status", "pair_reason", "Reference: ")}
    for side, (status_column, reason_column, prefix) in verdict_columns.items():
        sizes = numbers(rows[f"{side}_size"], 0)
        if not (sizes > rules.max_bytes).any():
            continue
        statuses = rows[status_column].to_pylist()
        reasons = rows[reason_column].to_pylist()
        for index, size in enumerate(sizes.tolist()):
            try:
                rules.check_bytes(size)
            except RowError as error:
                statuses[index] = error.status
                reasons[index] = prefix + error.reason
        for name, values in ((status_column, statuses), (reason_column, reasons)):
            rows = rows.set_column(rows.column_names.index(name), name, pa.array(values, TEXT))
    return rows
