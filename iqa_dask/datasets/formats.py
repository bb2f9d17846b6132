"""On a worker: samples as a WebDataset tar, or as a Parquet file. The same samples always give the same bytes."""

import base64
import json
import tarfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from iqa_dask.datasets.contents import Rows
from iqa_dask.datasets.samples import Sample
from iqa_dask.errors import UsageError
from iqa_dask.images.formats import format_of
from iqa_dask.text import finite

SCORES_MEMBER = "iqa.json"

_KEY, _OTHERS = "__key__", "other_members"
_TEXTS = ("txt", "cls", "caption", "text", "json", "xmp")
_IMAGE = pa.struct({"bytes": pa.binary(), "path": pa.string()})  # as Hugging Face stores one
_MEMBERS = pa.list_(pa.struct({"ending": pa.string(), "bytes": pa.binary()}))
_GROUP_ROWS, _GROUP_BYTES = 1000, 1 << 25
_HEADER = tarfile.TarInfo().tobuf(tarfile.USTAR_FORMAT)
_HEADER_SUM = sum(_HEADER[100:124] + b" " * 8 + _HEADER[136:148] + _HEADER[156:])

Numbered = tuple[int, Sample]  # with its position in the rows


class Layout(NamedTuple):
    """What all the shards of a data set share."""

    format: str
    extension: str  # that every image is given in a tar, since loaders take one field for them all
    schema: pa.Schema | None = None  # of the samples' own columns, in Parquet


def write_shard(out: IO[bytes], layout: Layout, rows: Rows, samples: Iterable[Numbered]) -> None:
    (_write_tar if layout.format == "tar" else _write_parquet)(out, layout, rows, samples)


def key_of(row: int) -> str:
    """Make a sample's key from its row in the results, which no other sample has."""
    return f"{row:09}"


def extension_of_content(data: bytes) -> str:
    """Name the usual extension of an image's format, or "bin"."""
    format = format_of(data)
    return format.extensions.split()[0] if format else "bin"


def schema_of(samples: Iterable[Sample]) -> pa.Schema:
    """Make the columns for samples of tars or of loose files, from a few of them."""
    endings = sorted({ending for sample in samples for ending in sample.members} - {"image", _OTHERS})
    columns = {one: pa.string() if one.rpartition(".")[2] in _TEXTS else pa.binary() for one in endings}
    features = {"info": {"features": {"image": {"_type": "Image"}}}}
    return pa.schema({"image": _IMAGE, **columns, _OTHERS: _MEMBERS}, {"huggingface": json.dumps(features)})


def common_schema(schemas: list[pa.Schema]) -> pa.Schema:
    try:
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except (pa.ArrowException, KeyError) as error:
        raise UsageError(f"The shards' columns do not fit one table ({error}); use --format tar.") from None
    kept = {key: value for key, value in (schema.metadata or {}).items() if key == b"huggingface"}
    return pa.schema([field.with_nullable(True) for field in schema], kept)


def _write_tar(out: IO[bytes], layout: Layout, rows: Rows, samples: Iterable[Numbered]) -> None:
    numbers, added, carried = rows.places["row"].to_pylist(), rows.added.to_pylist(), rows.carried.to_pylist()
    for position, sample in samples:
        members = _as_members(sample, layout.extension)
        if rows.carried.num_columns:
            members["json"] = _as_json(carried[position])
        _add(members, SCORES_MEMBER, _as_json(added[position]))
        for ending, data in members.items():
            out.writelines([_header(f"{key_of(numbers[position])}.{ending}", len(data)), data, bytes(-len(data) % 512)])
    out.write(bytes(1024))
    out.write(bytes(-out.tell() % tarfile.RECORDSIZE))


def _as_members(sample: Sample, extension: str) -> dict[str, bytes]:
    if sample.columns is None:
        start, dot, own = sample.ending.rpartition(".")
        members = dict(sample.members)
        is_free = start + dot + extension not in members
        return {start + dot + (extension if is_free else own): sample.image} | members
    members, record = {extension: sample.image}, {}
    for title, value in sample.columns.drop_columns(sample.ending).to_pylist()[0].items():
        data = value.get("bytes") if isinstance(value, dict) and value.keys() <= {"bytes", "path"} else value
        if isinstance(data, bytes):
            _add(members, f"{title.replace('/', '_').lower()}.{extension_of_content(data)}", data)
        else:
            record[title] = value
    return members | {"json": _as_json(record)}


def _add(members: dict[str, bytes], ending: str, data: bytes) -> None:
    """Add a member. One that has its ending, as in a data set that is filtered again, stays under a longer one."""
    if ending in members:
        _add(members, f"earlier.{ending}", members[ending])
    members[ending] = data


def _as_json(record: dict[str, Any]) -> bytes:
    def spelt(value: object) -> str:
        return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)

    return json.dumps(finite(record), default=spelt).encode()


def _header(name: str, size: int) -> bytes:
    """Make a member's header. `tarfile` would take longer over it than all else that is done to a small member."""
    if not name.isascii() or len(name) > 100:
        info = tarfile.TarInfo(name)
        info.size = size
        return info.tobuf(tarfile.PAX_FORMAT)
    spelt, length = name.encode().ljust(100, b"\0"), b"%011o\0" % size
    checksum = b"%06o\0 " % (_HEADER_SUM + sum(spelt) + sum(length))
    return b"".join([spelt, _HEADER[100:124], length, _HEADER[136:148], checksum, _HEADER[156:]])


def _write_parquet(out: IO[bytes], layout: Layout, rows: Rows, samples: Iterable[Numbered]) -> None:
    assert layout.schema is not None
    own = layout.schema
    keys = pa.table({_KEY: pa.array(map(key_of, rows.places["row"].to_pylist()), pa.string())})
    taken, beside = set(own.names), {}
    for table, prefix in ((rows.carried, "manifest_"), (keys, "iqa_"), (rows.added, "iqa_")):
        for title, column in zip(table.column_names, table.columns, strict=True):
            while title in taken:
                title = prefix + title
            taken.add(title)
            beside[title] = column
    others = pa.table(beside)
    schema = pa.schema([*own, *others.schema], own.metadata)
    is_compressible = {field.name: "none" if field.type == _IMAGE else "snappy" for field in schema}
    with pq.ParquetWriter(out, schema, compression=is_compressible, write_page_checksum=True) as writer:
        for group in _row_groups(samples):
            positions, found = zip(*group, strict=True)
            columns = _as_columns(found, own, [keys[_KEY][position].as_py() for position in positions]).columns
            writer.write_table(pa.table([*columns, *others.take(list(positions)).columns], schema=schema))


def _row_groups(samples: Iterable[Numbered]) -> Iterator[list[Numbered]]:
    group, size = [], 0
    for numbered in samples:
        group.append(numbered)
        size += sum(map(len, [numbered[1].image, *numbered[1].members.values()]))
        if len(group) == _GROUP_ROWS or size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _as_columns(samples: Iterable[Sample], schema: pa.Schema, keys: Iterable[str]) -> pa.Table:
    tables, records = [], []
    for sample, key in zip(samples, keys, strict=True):
        if sample.columns is None:
            records.append(_as_record(sample, schema, key))
        else:
            tables += [pa.Table.from_pylist(records, schema), sample.columns] if records else [sample.columns]
            records = []
    everything = chain([schema.empty_table()], tables, [pa.Table.from_pylist(records, schema)])
    return pa.concat_tables(everything, promote_options="permissive").select(schema.names).cast(schema).combine_chunks()


def _as_record(sample: Sample, schema: pa.Schema, key: str) -> dict[str, Any]:
    """Give each member its column. One that has none, or is not the text that it should be, goes among the others."""
    record: dict[str, Any] = {"image": {"bytes": sample.image, "path": f"{key}.{sample.ending}"}, _OTHERS: []}
    for ending, data in sample.members.items():
        if ending in record or (index := schema.get_field_index(ending)) < 0:
            record[_OTHERS].append({"ending": ending, "bytes": data})
            continue
        try:
            record[ending] = data.decode() if schema.field(index).type == pa.string() else data
        except UnicodeDecodeError:
            record[_OTHERS].append({"ending": ending, "bytes": data})
    return record
