"""What the journal holds. A record tells what one task found out about one row, and is null for the rest."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from iqa_dask.metrics.base import Metric
from iqa_dask.tables import TEXT

KEY, DIGEST = pa.binary(16), pa.binary(32)
FAILED = "failed=2"
"""A condition that holds unless --retry-failed is given. Those that never hold, like `once`, last one run.

Raise its number to have every failed row tried once more.
"""

SCHEMA = pa.schema(
    {
        "key": KEY,
        "run": pa.int32(),
        "depends": TEXT,  # conditions, separated by spaces, under which the record still holds
        "checked": pa.int64(),  # when the bytes were read, in milliseconds since 1970
        "sha256": DIGEST,
        "reference_sha256": DIGEST,
        "status": TEXT,
        "reason": TEXT,
        "width": pa.int32(),
        "height": pa.int32(),
        "notes": TEXT,
        "pair_status": TEXT,
        "pair_reason": TEXT,
        "pair_notes": TEXT,
    }
)
_KINDS = {"score": pa.float64(), "note": TEXT, "features": pa.list_(pa.float64())}


def score_column(key: str) -> str:
    return f"score:{key}"


def note_column(key: str) -> str:
    return f"note:{key}"


def features_column(metric: Metric) -> str:
    """Named without the model, which does not change them."""
    return f"features:{metric.info.name}-{metric.info.version}"


def column_type(name: str) -> pa.DataType:
    return _KINDS.get(name.partition(":")[0]) or SCHEMA.field(name).type


def as_table(records: Sequence[Mapping[str, Any]]) -> pa.Table:
    names = dict.fromkeys([*SCHEMA.names, *(name for record in records for name in record)])
    return pa.Table.from_pylist(list(records), pa.schema({name: column_type(name) for name in names}))


def together(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables([SCHEMA.empty_table(), *tables], promote_options="default")
