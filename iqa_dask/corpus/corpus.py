"""A corpus: one row for each image, and a reader that workers use to fetch them."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.corpus.litter import Litter
from iqa_dask.errors import RowError, UsageError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, Column, lean, mask, numbers, text, where
from iqa_dask.text_files import check_encoding

SIDES = ("image", "reference")
FILES = pa.schema(
    {"name": TEXT, "path": TEXT, "size": pa.int64(), "stamp": pa.int64(), "at": pa.int64(), "problem": TEXT}
)
"""One side of a corpus. `name` is shown, `path` is read, and `at` is a position inside a store."""

_COMPRESSED = r"(?i)\.(jpe?g|jfif|webp|avif|hei[cf]|jxl|jp2)$"


class File(NamedTuple):
    path: str
    size: int
    stamp: int
    at: int
    side: str


Read = Callable[[File], bytes | Array]


@dataclass(frozen=True)
class Selection:
    """How a source is read. Each field is the flag of its name."""

    match: str | None = None
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    all_files: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    opinion_direction: str | None = None
    allow_missing_chunks: bool = False
    pair_by: str = "path"
    encoding: str | None = None

    def __post_init__(self) -> None:
        check_encoding(self.encoding)
        if self.pair_by not in ("path", "name"):
            raise UsageError(f"--pair-by takes 'path' or 'name', not '{self.pair_by}'.")
        if self.opinion_direction not in (None, "higher", "lower"):
            raise UsageError(f"--opinion-direction takes 'higher' or 'lower', not '{self.opinion_direction}'.")
        for name in ("include", "exclude"):
            if isinstance(patterns := getattr(self, name), str):
                object.__setattr__(self, name, (patterns,))


class Reader:
    """Travels to the workers, so it holds addresses and nothing else."""

    def root(self, side: str) -> Location:
        raise NotImplementedError

    def session(self) -> Read:
        """A function, safe in threads, that reads the files of one batch and shares what they share."""
        raise NotImplementedError

    def identity(self, file: File) -> Hashable:
        """Equal for files that one read serves."""
        return file

    def witness(self, file: File) -> Location:
        """An object that a worker must be able to see."""
        raise NotImplementedError

    def pixels(self, rows: pa.Table) -> Array:
        """A guess for each row, to size batches before any header is read."""
        compressed = mask(pc.match_substring_regex(rows["image"], _COMPRESSED))
        return np.asarray(numbers(rows["image_size"], 0) * np.where(compressed, 5.0, 0.7))

    def units(self, rows: pa.Table) -> Array | None:
        """Where rows share chunks: a number for each row, equal for rows that are best read together."""
        return None


@dataclass
class Corpus:
    """`rows` has both sides' files, and a `status` or `pair_status` where the listing already tells.

    A `pair_reason` without a `pair_status` is a remark on the choice of reference. `carried` has a manifest's other
    columns, row for row. `former_names` is for pixel arrays alone: what the first release called each row.
    """

    rows: pa.Table
    reader: Reader
    carried: pa.Table = field(default_factory=lambda: pa.table({}))
    skipped: Counter[str] = field(default_factory=Counter)
    unused_references: pa.Array = field(default_factory=lambda: pa.array([], TEXT))
    former_names: Column | None = None
    litter: Litter | None = None

    @property
    def has_references(self) -> bool:
        return bool(
            self.rows["reference"].null_count < len(self.rows) or self.rows["pair_status"].null_count < len(self.rows)
        )

    def only(self, chosen: Array) -> "Corpus":
        carried = self.carried.filter(chosen) if self.carried.num_columns else self.carried
        former_names = None if self.former_names is None else self.former_names.filter(chosen)
        return replace(self, rows=self.rows.filter(chosen), carried=carried, former_names=former_names)


def files_table(count: int, **columns: Any) -> pa.Table:
    return pa.table([columns.get(field.name, pa.nulls(count, field.type)) for field in FILES], schema=FILES)


def side_by_side(
    images: pa.Table, references: pa.Table | None = None, unpaired: Any = None, remarks: Any = None
) -> pa.Table:
    """The rows of a corpus. `unpaired` gives the reason where there is no reference."""
    references = files_table(len(images)) if references is None else references
    unpaired = pa.nulls(len(images), TEXT) if unpaired is None else unpaired
    columns = {}
    for side, files in zip(SIDES, (images, references), strict=True):
        columns[side] = files["name"]
        columns |= {f"{side}_{name}": files[name] for name in ("path", "size", "stamp", "at")}
    absent = pc.binary_join_element_wise(text("Reference:"), references["problem"], text(" "))
    verdicts = {
        "status": where(images["problem"].is_valid(), "missing"),
        "reason": images["problem"],
        "pair_status": pc.coalesce(where(unpaired.is_valid(), "unpaired"), where(absent.is_valid(), "missing")),
        "pair_reason": pc.coalesce(unpaired, absent, text(None) if remarks is None else remarks),
    }
    return lean(pa.table(columns | verdicts))


def file_of(row: Mapping[str, Any], side: str) -> File:
    return File(row[f"{side}_path"], row[f"{side}_size"], row[f"{side}_stamp"], row[f"{side}_at"] or 0, side)


def changed() -> RowError:
    return RowError("unavailable", "The file changed after it was listed; run the same command again.", "once")
