"""Every column, declared once.

The journal's schema, the merging of records, the published table, the exports and the manual's table of variables all
follow from `COLUMNS`. A metric declares its own columns, as `Metric.outputs`, and `OUTPUT_TYPES` has their types.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from iqa_dask.images.inventory.inventory import Inventory, camera_column, inventory_column, sketch_column, taken_column
from iqa_dask.images.inventory.tags import tags_column
from iqa_dask.images.perceptual_hash import perceptual_hash
from iqa_dask.metrics.picture import Picture
from iqa_dask.tables import TEXT

KEY = pa.binary(16)
DIGEST = pa.binary(32)
VECTOR = pa.list_(pa.float64())
OUTPUT_TYPES = {
    "score": pa.float64(),
    "vector": VECTOR,
    "half_vector": pa.large_binary(),
    "text": TEXT,
    "label": TEXT,
    "features": VECTOR,
}


@dataclass(frozen=True)
class Column:
    """Something that is known of each row. A plain one comes from the plan, or from the other columns."""

    name: str
    type: pa.DataType
    meaning: str
    size: int | None = None  # of a vector, whose type is VECTOR
    is_shown: bool = True  # in the published table and its exports


@dataclass(frozen=True)
class Recorded(Column):
    """A column that workers write to the journal. A row has the value of its newest record that has one."""

    follows: str = ""  # take the value, even a null, from the record that gave this other column
    of_pair: bool = False  # a record that saw another reference does not count

    @property
    def journal_title(self) -> str:
        return self.name


@dataclass(frozen=True, kw_only=True)
class _Computed(Recorded):
    """A column that a worker computes from each image. A row is read again, once, for all such that it lacks.

    Every job computes those that are shown, and a command asks for the others by name. `compute` never returns None.
    """

    version: int = 1  # raise it whenever values change, so that stored ones are made again

    @property
    def journal_title(self) -> str:
        return f"column:{self.name}-{self.version}"


@dataclass(frozen=True, kw_only=True)
class FromPicture(_Computed):
    """`compute` gets the picture at whatever size was decoded anyway, down to about 256 pixels a side."""

    compute: Callable[[Picture], Any]


@dataclass(frozen=True, kw_only=True)
class FromBytes(_Computed):
    """`compute` gets the file's bytes and parts before it is decoded, so a damaged one has a value too.

    A zarr array gives no bytes.
    """

    compute: Callable[[Inventory], Any]


Computed = FromPicture | FromBytes

PERCEPTUAL_HASH = FromPicture(
    "perceptual_hash",
    TEXT,
    "What near copies nearly share, in hexadecimal. Empty for a picture that is blank or tiny.",
    is_shown=False,
    compute=perceptual_hash,
)
INVENTORY = FromBytes(
    "inventory",
    TEXT,
    "JSON with the size and hash of each of the file's parts, and what its metadata speaks of",
    is_shown=False,
    compute=inventory_column,
)
SKETCH = FromBytes(
    "sketch",
    pa.large_binary(),
    "What files share that differ in a few bytes outside their metadata",
    is_shown=False,
    compute=sketch_column,
    version=2,
)
TAGS = FromBytes(
    "tags",
    pa.large_binary(),
    "Hashes of what its metadata says on each subject, by which tagging is told from rot",
    is_shown=False,
    compute=tags_column,
)
CAMERA = FromBytes("camera", TEXT, "Its camera's make, model and serial number", is_shown=False, compute=camera_column)
TAKEN = FromBytes(
    "taken", TEXT, "Its capture time by the camera's clock, with any fraction", is_shown=False, compute=taken_column
)
FOR_AUDITS = PERCEPTUAL_HASH, INVENTORY, SKETCH, TAGS, CAMERA, TAKEN

# In the table's order. Scores stand before `notes`, labels before `poor`, and a manifest's columns after it.
COLUMNS: tuple[Column, ...] = (
    Column(
        "image",
        TEXT,
        r"Its path, relative to the source or as the manifest wrote it. A byte that is not UTF-8 is written `\xNN`.",
    ),
    Column("reference", TEXT, "Its reference's path, likewise"),
    Recorded("status", TEXT, "See below"),
    Recorded("reason", TEXT, "A sentence, for every status but `ok`", follows="status"),
    Recorded("width", pa.int32(), "As displayed"),
    Recorded("height", pa.int32(), "As displayed"),
    Recorded("notes", TEXT, "What the decoder did, and `low resolution`"),
    Column("bytes", pa.int64(), "The size of the file that was scored"),
    Recorded("sha256", DIGEST, "The hash of that file"),
    Column("reference_bytes", pa.int64(), "The size of its reference"),
    Column(
        "poor",
        pa.bool_(),
        "The job's verdict: true or false, and false where nothing judged the row. Its attributes give the rule.",
    ),
    Recorded("checked", pa.int64(), "When it was read, in milliseconds since 1970", is_shown=False, follows="sha256"),
    Recorded("reference_sha256", DIGEST, "The hash of its reference", is_shown=False),
    Recorded("pair_status", TEXT, "Whether its reference could be used", is_shown=False, of_pair=True),
    Recorded("pair_reason", TEXT, "Why not", is_shown=False, of_pair=True, follows="pair_status"),
    Recorded("pair_notes", TEXT, "What the decoder did to its reference", is_shown=False, of_pair=True),
    *FOR_AUDITS,
)

SHOWN = tuple(column for column in COLUMNS if column.is_shown)
COMPUTED = tuple(column for column in COLUMNS if isinstance(column, Computed))
IN_EVERY_RECORD = tuple(column for column in COLUMNS if isinstance(column, Recorded) and column not in COMPUTED)

STATUSES = {
    "ok": ("Every metric has a score", ""),
    "partial": ("A metric is undefined here, as on a tiny image", ""),
    "damaged": ("[Data is lost](inputs.md#damage)", "the file changes"),
    "unsupported": ("A valid file that is not read, or an extra or `--data-range` is needed", "that is given"),
    "missing": ("There is no such file", "it is there"),
    "unpaired": ("No reference, or two", "one fits"),
    "mismatched": ("The sizes differ", "`--resize` is given"),
    "too_large": ("Past a limit", "the limit is raised"),
    "crashed": ("It killed its worker, or ran past `--timeout`", "the job is run again"),
    "unavailable": ("The storage failed or refused, or the object is in cold storage", "the job is run again"),
}
"""The values of `status`, each with its meaning and with when such a row is tried again."""
