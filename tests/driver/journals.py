"""Plans and records written by hand, for one metric that needs no reference and one that does."""

import pyarrow as pa

from iqa_dask.metrics.free_energy import FreeEnergy
from iqa_dask.metrics.psnr import Psnr
from iqa_dask.results.journal import compacted
from iqa_dask.results.plan import Plan, Stored
from iqa_dask.results.records import KEY, as_table
from iqa_dask.results.state import State
from iqa_dask.results.table import results_table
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


def _plan_rows(names):
    absent = pa.nulls(len(names), TEXT)
    columns = {
        "key": pa.array(map(key, names), KEY),
        "image": pa.array(names, TEXT),
        "reference": pa.array(names, TEXT),
    }
    columns["image_size"] = pa.array([1] * len(names))
    return pa.table(columns | dict.fromkeys(("status", "reason", "pair_status", "pair_reason"), absent))


def finished_rows(names, records, conditions=()):
    """The name, status and two scores of each row that needs nothing more."""
    plan = Plan(_plan_rows(names), [Stored.of(FreeEnergy()), Stored.of(Psnr())], RUN, conditions, "source")
    rows = results_table(State(plan, as_table(records))).select(["image", "status", "free_energy", "psnr"])
    return [tuple(None if value != value else value for value in row.values()) for row in rows.to_pylist()]


def after_compaction(names, records):
    return compacted(as_table(records), _plan_rows(names)["key"], RUN).to_pylist()
