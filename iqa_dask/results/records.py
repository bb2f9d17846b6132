"""What the journal holds. A record tells what one task found out about one row, and is null for the rest.

A record holds under the conditions in its `depends`, such as `max_pixels=1000`. Once one of them no longer does, its
row is read again.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.metrics.base import Output
from iqa_dask.results.columns import COMPUTED, IN_EVERY_RECORD, KEY, OUTPUT_TYPES, PERCEPTUAL_HASH
from iqa_dask.tables import TEXT, ArrowColumn, joined, mask

# Conditions, beside ONCE and those of the options.
FAILED = "failed=3"  # holds unless --retry-failed is given; raise its number to have every failed row tried once more
OF_THIS_FILE = "of-this-file"  # with ONCE: the storage answered, but not with this file
ARCHIVED = "archived"  # with ONCE: it is in cold storage, and was not asked for

SCHEMA = pa.schema(
    {"key": KEY, "run": pa.int32(), "depends": TEXT} | {column.name: column.type for column in IN_EVERY_RECORD}
)
FIELDS_DIGEST = "label:fields"  # the title for which carried values a record was made with
KEY_HALVES = ("files", "state")  # the two integers by which the database joins

# The stored titles call a metric's text its note.
_PREFIXES = {kind: "note" if kind == "text" else kind for kind in OUTPUT_TYPES}
_TYPES_BY_PREFIX = {prefix: OUTPUT_TYPES[kind] for kind, prefix in _PREFIXES.items()}
_TYPES_BY_TITLE = {field.name: field.type for field in SCHEMA} | {one.journal_title: one.type for one in COMPUTED}

HASH_AS_METRIC = "perceptual_hash-e317f3d13975"
"""The key under which release 0.2.0 stored the perceptual hash, as the label of a metric without columns."""


def journal_title(output: Output) -> str:
    return f"{_PREFIXES[output.kind]}:{output.key}"


def as_table(records: Sequence[Mapping[str, Any]]) -> pa.Table:
    titles = dict.fromkeys([*SCHEMA.names, *(title for record in records for title in record)])
    types = {title: _TYPES_BY_TITLE.get(title) or _TYPES_BY_PREFIX[title.partition(":")[0]] for title in titles}
    return pa.Table.from_pylist(list(records), pa.schema(types))


def concatenate(tables: Iterable[pa.Table]) -> pa.Table:
    """Join tables of records, with nulls where one lacks another's columns."""
    return pa.concat_tables([SCHEMA.empty_table(), *tables], promote_options="default")


def migrate(records: pa.Table) -> pa.Table:
    """Bring records of earlier releases up to date."""
    return _with_depth_condition(_with_hash_column(records))


def _with_depth_condition(records: pa.Table) -> pa.Table:
    """Have 16-bit files read once more, whose records date from when no option applied to them."""
    is_deep = np.zeros(len(records), bool)
    for title in {"notes", "pair_notes"} & set(records.column_names):
        is_deep |= mask(pc.match_substring(records[title], "16-bit samples scaled"))
    is_stale = is_deep & ~mask(pc.match_substring(records["depends"], "deep_range="))
    if not is_stale.any():
        return records
    depends = pc.if_else(is_stale, joined(records["depends"], " deep_range=unknown"), records["depends"])
    return records.set_column(records.column_names.index("depends"), "depends", depends)


def _with_hash_column(records: pa.Table) -> pa.Table:
    """Move a perceptual hash that was stored as a metric into its column, so that no image is read again for it."""
    score, note, label = (f"{prefix}:{HASH_AS_METRIC}" for prefix in ("score", "note", "label"))
    if score not in records.column_names:
        return records
    # A blank picture has a score, and no label.
    labels = records[label] if label in records.column_names else pa.nulls(len(records), TEXT)
    hashes = pc.if_else(records[score].is_valid(), labels.fill_null(""), None)
    title = f"column:{PERCEPTUAL_HASH.name}-1"
    if title in records.column_names:
        hashes = pc.coalesce(records[title], hashes)
    kept = [name for name in records.column_names if name not in (score, note, label, title)]
    return records.select(kept).append_column(title, hashes)


def split_key(rows: pa.Table) -> pa.Table:
    """Split the 16-byte `key` into the integers `files` and `state`."""
    keys = rows["key"].combine_chunks()
    halves = np.frombuffer(keys.buffers()[1] or b"", "<i8", 2 * len(keys), 16 * keys.offset).reshape(-1, 2)
    rows = rows.drop_columns("key")
    return rows.add_column(0, "files", pa.array(halves[:, 0])).add_column(1, "state", pa.array(halves[:, 1]))


def merge_key(rows: pa.Table) -> pa.Table:
    """Merge `files` and `state` into the 16-byte `key`."""
    return rows.drop_columns(list(KEY_HALVES)).add_column(0, "key", _keys_of(rows["files"], rows["state"]))


def _keys_of(files: ArrowColumn, state: ArrowColumn) -> ArrowColumn:
    halves = np.stack([np.asarray(files), np.asarray(state)], axis=1).astype("<i8")
    return pa.FixedSizeBinaryArray.from_buffers(KEY, len(halves), [None, pa.py_buffer(halves.tobytes())])
