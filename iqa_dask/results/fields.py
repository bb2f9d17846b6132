"""The carried values that users' metrics are given. A score of such a metric holds only for the values that it saw."""

import hashlib
import pickle
from collections.abc import Iterator

import pyarrow as pa

from iqa_dask.corpus.corpus import SAMPLE_KEY
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.plan import Plan
from iqa_dask.tables import TEXT

_FIELDS = pa.schema({"fields": pa.large_binary(), "fields_digest": TEXT})
_ROWS_PER_SLICE = 8192


def fields_of(plan: Plan) -> Table | None:
    """Give each row its `fields`, pickled for the workers, and their digest. Return None if no metric takes any."""
    if not (names := sorted({name for metric in plan.metrics for name in metric.columns})):
        return None
    titles = [_title_of(name, plan) for name in names]

    def slices() -> Iterator[pa.Table]:
        for start, stop in plan.rows.slice_bounds(_ROWS_PER_SLICE):
            carried = plan.carried_slice(start, stop)
            assert carried is not None
            rows = carried.select(titles).rename_columns(names).to_pylist()
            digests = [hashlib.sha256(ascii(row).encode()).hexdigest()[:16] for row in rows]
            yield pa.table([list(map(pickle.dumps, rows)), digests], schema=_FIELDS)

    return plan.rows.database.from_slices("fields", _FIELDS, slices())


def _title_of(name: str, plan: Plan) -> str:
    carried = plan.carried_slice(0, 0)
    titles = [] if carried is None else carried.column_names
    for title in (name, f"manifest_{name}", SAMPLE_KEY if name == "key" else None):
        if title in titles:
            return str(title)
    known = [title for title in titles if title != SAMPLE_KEY]
    raise UsageError(
        f"{unknown('column for a metric:', name, known)} A manifest must have it; shards need --carry {name}."
    )
