"""What the journal holds. A record tells what one task found out about one row, and is null for the rest."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from iqa_dask.metrics.base import Output
from iqa_dask.tables import TEXT, Column

KEY, DIGEST = pa.binary(16), pa.binary(32)

# Conditions under which a record holds, beside ONCE and those of the settings.
FAILED = "failed=2"  # holds unless --retry-failed is given; raise its number to have every failed row tried once more
OF_THIS_FILE = "of-this-file"  # with ONCE: the storage answered, but not with this file
ARCHIVED = "archived"  # with ONCE: it is in cold storage, and was not asked for

SCHEMA = pa.schema(
    {
        "key": KEY,
        "run": pa.int32(),
        "depends": TEXT,  # conditions, separated by spaces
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
HALVES = ("files", "state")  # of a key, as the two integers by which the database joins
_PREFIXES = {"score": "score", "text": "note", "label": "label", "features": "features"}
_TYPES = {"score": pa.float64(), "note": TEXT, "label": TEXT, "features": pa.list_(pa.float64())}


def journal_column(output: Output) -> str:
    return f"{_PREFIXES[output.kind]}:{output.key}"


def column_type(name: str) -> pa.DataType:
    return _TYPES.get(name.partition(":")[0]) or SCHEMA.field(name).type


def as_table(records: Sequence[Mapping[str, Any]]) -> pa.Table:
    names = dict.fromkeys([*SCHEMA.names, *(name for record in records for name in record)])
    return pa.Table.from_pylist(list(records), pa.schema({name: column_type(name) for name in names}))


def together(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables([SCHEMA.empty_table(), *tables], promote_options="default")


def with_halves(rows: pa.Table) -> pa.Table:
    """In place of `key`."""
    keys = rows["key"].combine_chunks()
    halves = np.frombuffer(keys.buffers()[1] or b"", "<i8", 2 * len(keys), 16 * keys.offset).reshape(-1, 2)
    rows = rows.drop_columns("key")
    return rows.add_column(0, "files", pa.array(halves[:, 0])).add_column(1, "state", pa.array(halves[:, 1]))


def with_key(rows: pa.Table) -> pa.Table:
    """In place of its halves."""
    return rows.drop_columns(list(HALVES)).add_column(0, "key", _joined(rows["files"], rows["state"]))


def _joined(files: Column, state: Column) -> Column:
    halves = np.stack([np.asarray(files), np.asarray(state)], axis=1).astype("<i8")
    return pa.FixedSizeBinaryArray.from_buffers(KEY, len(halves), [None, pa.py_buffer(halves.tobytes())])
