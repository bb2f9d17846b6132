"""A run's plan: its rows and metrics. With the journal, it is all that the table is made from."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.corpus import SIDES, Corpus
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Rules
from iqa_dask.metrics.base import Metric
from iqa_dask.metrics.registry import METRICS
from iqa_dask.results.keys import row_keys
from iqa_dask.results.records import features_column
from iqa_dask.storage.marker import MARKER
from iqa_dask.tables import TEXT, attributes, described, from_parquet, mapped, numbers, to_parquet

OWN_COLUMNS = ("key", *SIDES, "image_size", "status", "reason", "pair_status", "pair_reason")
_RESERVED = {
    *OWN_COLUMNS,
    *METRICS,
    "row",
    "width",
    "height",
    "bytes",
    "sha256",
    "notes",
    "zarr.json",
    "lease",
    "data",
    MARKER,
}


@dataclass(frozen=True)
class Stored:
    """A metric as results describe it, which needs neither its code nor its model."""

    name: str
    key: str
    needs_reference: bool
    note_column: str
    features_column: str
    feature_names: Sequence[str]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, metric: Metric) -> "Stored":
        info = metric.info
        about = {
            "long_name": info.summary,
            "range": list(info.range),
            "direction": "higher" if info.higher_is_better else "lower",
            "version": info.version,
            "model_hash": metric.model_hash,
            "options": metric.options,
            "key": metric.key,
        } | ({} if metric.poor_below is None else {"poor_below": metric.poor_below})
        names = list(metric.feature_names)
        return cls(info.name, metric.key, info.needs_reference, info.note_column, features_column(metric), names, about)


@dataclass(frozen=True)
class Plan:
    rows: pa.Table
    metrics: Sequence[Stored]
    run: int
    conditions: Sequence[str]
    source: str

    @classmethod
    def of(cls, corpus: Corpus, metrics: Sequence[Metric], rules: Rules, run: int, conditions: set[str]) -> "Plan":
        rows = within_limit(corpus.rows, rules).append_column("key", row_keys(corpus)).select(OWN_COLUMNS)
        rows = with_carried(rows, corpus.carried)
        holding = sorted(rules.conditions | conditions)
        return cls(rows, [Stored.of(metric) for metric in metrics], run, holding, str(corpus.reader.root("image")))

    @property
    def has_decoder_versions(self) -> bool:
        """Which the first release's plans lack."""
        return any(condition.startswith("decoder.") for condition in self.conditions)

    def to_bytes(self) -> bytes:
        about = {"run": self.run, "conditions": self.conditions, "source": self.source}
        return to_parquet(described(self.rows, about | {"metrics": [asdict(metric) for metric in self.metrics]}))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Plan":
        rows = from_parquet(data)
        about = attributes(rows.schema)
        return cls(rows, [Stored(**metric) for metric in about.pop("metrics")], **about)


def with_carried(rows: pa.Table, carried: pa.Table) -> pa.Table:
    for field, column in zip(carried.schema, carried.columns, strict=True):
        rows = rows.append_column(field.with_name(_free_name(field.name, rows.column_names)), column)
    return rows


def _free_name(title: str, taken: Sequence[str]) -> str:
    """A manifest's column under a name that is safe as a folder's, and is not one of ours."""
    name = re.sub(r"[/\\\x00-\x1f]|^[._]+", "_", title)[:100] or "column"
    folded = {other.lower() for other in taken}
    while name.lower() in _RESERVED | folded or re.fullmatch(r"nferm_(x\d+|warning)|photo_causes|\w+_calibrated", name):
        name = f"manifest_{name}"
        if name.endswith("_calibrated"):
            name += "_"
    return name


def within_limit(rows: pa.Table, rules: Rules) -> pa.Table:
    """A file that is too large is never read."""

    def refusal(size: int, prefix: str) -> str:
        try:
            rules.check_bytes(size)
        except RowError as error:
            return prefix + error.reason
        return ""

    for side, columns, prefix in (("image", "", ""), ("reference", "pair_", "Reference: ")):
        over = numbers(rows[f"{side}_size"], 0) > rules.max_bytes
        if over.any():
            sizes = rows[f"{side}_size"].filter(over)
            reasons = mapped(refusal, TEXT, sizes, pa.array(np.full(len(sizes), prefix))).combine_chunks()
            for name, values in (("status", pa.array(["too_large"] * len(sizes), TEXT)), ("reason", reasons)):
                replaced = pc.replace_with_mask(rows[columns + name].combine_chunks(), over, values)
                rows = rows.set_column(rows.column_names.index(columns + name), columns + name, replaced)
    return rows
