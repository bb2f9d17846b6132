"""The rows of a Parquet file with encoded images: as bytes, as Hugging Face's struct, or as lists of those."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from iqa_dask.bounds import check_growth
from iqa_dask.corpus.sources.shards.members import Member, Sample, Wanted, lost
from iqa_dask.errors import CorruptError, RowError, UsageError, parsing, unknown

_PART_BYTES, _PART_ROWS, _ROWS_AT_ONCE = 1 << 26, 2000, 64
_GROWTH = 10  # times the usual limit, since a picture that repeats is stored once
_PER_POSITION = 1 << 40  # a member's `at` is its row, and this for each step into a list
_NO_IMAGE = RowError("missing", "The row holds no image, or only its path; write the file with the images embedded.")


def opened(stream: Any) -> pq.ParquetFile:
    """Open a Parquet file, or raise `CorruptError`."""
    with parsing():
        return pq.ParquetFile(stream, page_checksum_verification=True, buffer_size=1 << 23, pre_buffer=False)


def image_columns(schema: pa.Schema) -> list[str]:
    def holds_bytes(kind: pa.DataType) -> bool:
        if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            kind = kind.value_type
        if pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0:
            kind = kind.field("bytes").type
        return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind))

    return [field.name for field in schema if holds_bytes(field.type)]


def chosen_sides(schema: pa.Schema, given: Mapping[str, str], name: str) -> dict[str, str]:
    columns, sides = image_columns(schema), dict(given)
    if strangers := [title for title in sides.values() if title not in columns]:
        raise unknown(f"column of images in {name}:", strangers[0], columns)
    if "reference" in columns and len(columns) > 1 and sides.get("image") != "reference":
        sides.setdefault("reference", "reference")
    free = [title for title in columns if title not in sides.values()]
    usual = [title for title in free if title.lower() in ("image", "images", "distorted", "img", "jpg")] or free
    if "image" not in sides and len(usual) != 1:
        raise UsageError(f"{name} has the columns {', '.join(columns)}; choose one with --column image=NAME.")
    return sides if "image" in sides else sides | {"image": usual[0]}


def parts(file: pq.ParquetFile) -> list[range]:
    """Cut a file's row groups into ranges that are each worth a task."""
    found, first, size, rows = [], 0, 0, 0
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        size, rows = size + group.total_byte_size, rows + group.num_rows
        if size >= _PART_BYTES or rows >= _PART_ROWS or number == file.num_row_groups - 1:
            found.append(range(first, number + 1))
            first, size, rows = number + 1, 0, 0
    return found


def samples(file: pq.ParquetFile, groups: range, wanted: Wanted, name: str, size: int) -> Iterator[Sample]:
    """Yield the rows of these row groups. A row's key is its column `key`, or else its number."""
    schema = file.schema_arrow
    if not image_columns(schema):
        return
    sides = chosen_sides(schema, wanted.columns, name)
    if not wanted.is_paired:
        sides.pop("reference", None)
    plain = [field.name for field in schema if _is_plain(field.type)] if wanted.carries_plain_columns else []
    carried = [title for title in (*plain, *wanted.carried) if title in schema.names]
    titles = list(dict.fromkeys([*sides.values(), *carried, *({"key"} & set(schema.names))]))
    for group in groups:
        check_growth(name, size, file.metadata.row_group(group).total_byte_size, _GROWTH)
        rows = _rows(file, group, titles)
        for number in _numbers(file, group):
            row = next(rows, None)
            fields = {title: row[title] for title in carried if title != "key"} if row else {}
            key = number if not row or row.get("key") is None else row["key"]
            cells = {side: _members(row, number, group, title) for side, title in sides.items()}
            for position, (image, data) in enumerate(cells["image"]):
                reference, original = _reference_for(cells, position, sides)
                contents = {side: found for side, found in (("image", data), ("reference", original)) if found}
                yield Sample(str(key), image, reference, fields, contents)


def cells(file: pq.ParquetFile, detail: str, wanted: Sequence[int]) -> dict[int, bytes]:
    """Read some members of one row group and column, by their `at`, as far as they can be read."""
    group, _, title = detail.partition(" ")
    remaining, found = set(wanted), {}
    for number, row in zip(_numbers(file, int(group)), _rows(file, int(group), [title]), strict=False):
        for member, data in _members(row, number, int(group), title):
            if member.at in remaining:
                found[member.at] = data or b""
        if len(found) == len(remaining):
            break
    return found


def whole_rows(file: pq.ParquetFile, detail: str, wanted: Sequence[int]) -> Iterator[tuple[pa.Table | None, bytes]]:
    """Yield the row and the bytes of some members of one row group, which are in order. A row that is lost is None.

    A cell with a list of images is cut down to the member's own.
    """
    group, _, title = detail.partition(" ")
    batches = file.iter_batches(_ROWS_AT_ONCE, row_groups=[int(group)], use_threads=False)
    rows, first = file.schema_arrow.empty_table(), _numbers(file, int(group)).start
    for at in wanted:
        position, number = divmod(at, _PER_POSITION)
        with suppress(CorruptError), parsing():
            while number >= first + len(rows) and (batch := next(batches, None)) is not None:
                rows, first = pa.Table.from_batches([batch]), first + len(rows)
        if number >= first + len(rows):
            yield None, b""
            continue
        row = rows.slice(number - first, 1)
        if isinstance(cell := row[title][0].as_py(), list):
            cell, field = cell[position], row.field(title)
            if not pa.types.is_fixed_size_list(field.type):
                row = row.set_column(row.schema.get_field_index(title), field, pa.array([[cell]], field.type))
        yield row, _bytes_of(cell) or b""


def _members(row: Mapping[str, Any] | None, number: int, group: int, title: str) -> list[tuple[Member, bytes | None]]:
    """List the images of a cell with their bytes. A cell without any still has one member, which says so."""
    cell = row[title] if row else None
    error = _NO_IMAGE if row else lost("this row cannot be read")
    items = {f"{number}::{position}": item for position, item in enumerate(cell)} if isinstance(cell, list) else {}
    members = []
    for position, (name, item) in enumerate((items or {str(number): cell}).items()):
        data = _bytes_of(item)
        at = number + position * _PER_POSITION
        members.append((Member(name, len(data or b""), at, f"{group} {title}", error=None if data else error), data))
    return members


def _reference_for(
    cells: Mapping[str, Sequence[tuple[Member, bytes | None]]], position: int, sides: Mapping[str, str]
) -> tuple[Member | None, bytes | None]:
    """Pair an image with its row's only reference, or with that at its place in a list of the same length."""
    references = cells.get("reference", ())
    if len(references) not in (1, len(cells["image"])):
        return None, None
    member, data = references[position % len(references)]
    return member._replace(name=f"{member.name}::{sides['reference']}"), data


def _numbers(file: pq.ParquetFile, group: int) -> range:
    *before, own = (file.metadata.row_group(number).num_rows for number in range(group + 1))
    return range(sum(before), sum(before) + own)


def _rows(file: pq.ParquetFile, group: int, titles: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield a row group's rows, ending early at damage."""
    try:
        with parsing():
            for batch in file.iter_batches(_ROWS_AT_ONCE, row_groups=[group], columns=titles, use_threads=False):
                yield from batch.to_pylist()
    except CorruptError:
        return


def _bytes_of(cell: Any) -> bytes | None:
    data = cell.get("bytes") if isinstance(cell, dict) else cell
    return data if isinstance(data, bytes) else None


def _is_plain(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_boolean,
        pa.types.is_string,
        pa.types.is_large_string,
    )
    return any(test(kind) for test in tests)
