"""Plans and records written by hand, for one metric that needs no reference and one that does."""

import pyarrow as pa

from iqa_dask.database.connection import open_database, read_all
from iqa_dask.metrics.free_energy import FreeEnergy
from iqa_dask.metrics.psnr import Psnr
from iqa_dask.results.columns import KEY
from iqa_dask.results.compaction import spent_records
from iqa_dask.results.grading import default_rule
from iqa_dask.results.ledger import Ledger
from iqa_dask.results.plan import Plan, PlannedMetric
from iqa_dask.results.records import as_table, split_key
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.table import ResultsTable
from iqa_dask.tables import TEXT

RUN = 9
_SCORES = {"blind": f"score:{FreeEnergy().key}", "paired": f"score:{Psnr().key}"}


def key(name):
    """`a1` and `a2` are one file in two states."""
    return name[0].encode() * 8 + name[1].encode() * 8


def record(name, run=1, checked=0, depends="", content="x", master=None, **fields):
    digests = {"sha256": content and content.encode() * 32, "reference_sha256": master and master.encode() * 32}
    fields = {_SCORES.get(field, field): value for field, value in fields.items()}
    return {"key": key(name), "run": run, "checked": checked, "depends": depends, **digests, **fields}


def _plan_rows(database, names):
    absent = pa.nulls(len(names), TEXT)
    columns = {
        "key": pa.array(map(key, names), KEY),
        "image": pa.array(names, TEXT),
        "reference": pa.array(names, TEXT),
    }
    columns["image_size"] = columns["reference_bytes"] = pa.array([1] * len(names))
    rows = split_key(pa.table(columns | dict.fromkeys(("status", "reason", "pair_status", "pair_reason"), absent)))
    return database.from_slices("plan", rows.schema, [rows])


def finished_rows(names, records, conditions=()):
    """The name, status and two scores of each row that needs nothing more."""
    with open_database() as database:
        metrics = [PlannedMetric.of(FreeEnergy()), PlannedMetric.of(Psnr())]
        grading = default_rule({metric.name: metric.attributes for metric in metrics})
        plan = Plan(_plan_rows(database, names), None, metrics, grading, RUN, conditions, "source")
        ledger = Ledger(database, None)
        ledger.write(as_table(records))
        rows = read_all(ResultsTable(ScoredRows(plan, ledger.records))).select(
            ["image", "status", "free_energy", "psnr"]
        )
    return [tuple(None if value != value else value for value in row.values()) for row in rows.to_pylist()]


def after_compaction(names, records):
    with open_database() as database:
        ledger = Ledger(database, None)
        ledger.write(as_table(records))
        spent = read_all(spent_records(ledger.records, _plan_rows(database, names), RUN))["id"].to_pylist()
    return [record for number, record in enumerate(records) if number not in spent]
