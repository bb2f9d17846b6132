"""Names for a manifest's other columns, which results carry beside their own."""

import re
from collections.abc import Sequence

import pyarrow as pa

from iqa_dask.results.columns import SHOWN
from iqa_dask.storage.marker import MARKER

# A variable of a zarr group is a folder, so it must not be named like the files beside it either.
RESERVED_NAMES = {"row", *(column.name for column in SHOWN), "zarr.json", "lease", "data", MARKER}


def rename_carried(carried: pa.Table, taken: Sequence[str]) -> pa.Table:
    """Rename the columns that would clash with one of ours, with a metric's, or with a name that is `taken`."""
    from iqa_dask.metrics.registry import column_names  # which loads every metric, and `status` needs none

    used = {*RESERVED_NAMES, *column_names(), *taken}
    fields = []
    for field in carried.schema:
        name = _free_name(field.name, used)
        fields.append(field.with_name(name))
        used.add(name.lower())  # since some file systems ignore case
    return pa.table(carried.columns, schema=pa.schema(fields))


def _free_name(title: str, used: set[str]) -> str:
    name = re.sub(r"[/\\\x00-\x1f]|^[._]+", "_", title)[:100] or "column"
    # `export --calibrated` adds columns with that ending.
    while name.lower() in used or name.endswith("_calibrated"):
        name = f"manifest_{name}_" if name.endswith("_calibrated") else f"manifest_{name}"
    return name
