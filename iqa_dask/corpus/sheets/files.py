"""One reader for every table that people type or save. It holds a slice of the rows at a time."""

import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from iqa_dask.bounds import LONGEST_LINE, MAX_COLUMNS, check_depth, check_growth, checked_zip, nested_too_deeply
from iqa_dask.corpus.sheets.rows import HEAD, IsHeader, Line, Padding, find_header, from_text, rows_below, too_wide
from iqa_dask.corpus.sheets.sheet import BLANK, Sheet, cell_text
from iqa_dask.errors import CorruptError, UsageError, parsing
from iqa_dask.storage.location import Location
from iqa_dask.text import in_bytes
from iqa_dask.text_files import TextFile, encoding_of, sample_of

SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".lst",
    ".list",
    ".parquet",
    ".pq",
    ".jsonl",
    ".ndjson",
    ".json",
    ".xlsx",
    ".xls",
)
_EXCEL_ROWS = 1 << 20
_PARQUET_ALLOWANCE = 10
_RECORD_START = re.compile(r"[^\s,\[\]\x1a\0]")
_DECODER = json.JSONDecoder()


@dataclass(frozen=True)
class TableReader:
    """The header is the first line that `is_header` accepts. With `list_of`, a bare list is that column.

    `named_files` says which of the files that some rows name exist, which settles the encoding of old text.
    """

    is_header: IsHeader
    list_of: str = ""
    encoding: str | None = None
    named_files: Callable[[Sheet], Mapping[str, bool]] | None = None

    def read(self, file: Location) -> Sheet:
        return Sheet.joined(list(self.slices(file)))

    def slices(self, file: Location, scratch: Path | None = None) -> Iterator[Sheet]:
        name, has_rows = str(file), False
        with file.opened(scratch) as stream:
            for sheet in self._slices(stream, name):
                has_rows = True
                yield sheet
        if not has_rows:
            raise UsageError(f"{name} has a header but no rows; add a row for each image.")

    def _slices(self, stream: IO[bytes], name: str) -> Iterator[Sheet]:
        start = stream.read(4)
        if start == b"PAR1":
            return _from_parquet(stream, name)
        if start == b"PK\3\4":
            return _from_workbook(stream, name, self.is_header)
        if start == b"\xd0\xcf\x11\xe0":
            raise UsageError(f"{name} is an old Excel workbook; save it as .xlsx or .csv.")

        def files_in(sample: str) -> Mapping[str, bool]:
            text = TextFile(io.BytesIO(sample.encode()), name, "utf-8")
            first_rows = next(self._from_text(text), None)
            return self.named_files(first_rows) if self.named_files and first_rows else {}

        encoding = encoding_of(sample_of(stream), name, self.encoding, files_in)
        return self._from_text(TextFile(stream, name, encoding))

    def _from_text(self, text: TextFile) -> Iterator[Sheet]:
        start = next(text.pieces(), "")
        if re.match(r'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', start) or text.name.lower().endswith((".jsonl", ".ndjson")):
            return _from_json(text)
        return from_text(text, self.is_header, self.list_of)


def _from_parquet(stream: IO[bytes], name: str) -> Iterator[Sheet]:
    try:
        with parsing():
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            about = file.metadata
            if about.num_columns > MAX_COLUMNS:
                raise too_wide(name)
            stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            check_growth(name, stream.seek(0, io.SEEK_END), max(stored, 16 * about.num_rows), _PARQUET_ALLOWANCE)
            first = 1
            for batch in file.iter_batches(20_000, use_threads=False):
                yield Sheet(name, pa.table(batch), pa.array(range(first, first + len(batch)), pa.int64()))
                first += len(batch)
    except CorruptError:
        raise UsageError(f"{name} is a damaged Parquet file; write it again.") from None


def _from_workbook(stream: IO[bytes], name: str, is_header: IsHeader) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    try:
        with parsing():
            checked_zip(stream, name)
            with warnings.catch_warnings(action="ignore"):  # about styles
                pages = load_workbook(stream, read_only=True, data_only=True).worksheets
            for page in pages:
                lines = _lines_of(page, name)
                head = list(islice(lines, HEAD))
                if header := find_header(head, is_header):
                    yield from rows_below(header, chain(head, lines), name)
                    return
    except CorruptError:
        raise UsageError(f"{name} is damaged or is not an Excel workbook; save it again as .xlsx or .csv.") from None
    raise UsageError(f"No sheet of {name} has a header that names the columns needed; add one, or use --column.")


def _lines_of(page: Any, name: str) -> Iterator[Line]:
    """Yield a sheet's lines, within bounds, since openpyxl makes up every empty row and cell before the last stored
    one.
    """
    page.reset_dimensions()
    padding = Padding(name)
    for number, row in enumerate(page.values, 1):
        if number > _EXCEL_ROWS:
            raise UsageError(f"{name} has more than the {_EXCEL_ROWS:,} rows of a workbook; save it again.")
        empty = row.count(None)
        padding.add(len(row) - empty, empty)
        if row[MAX_COLUMNS:].count(None) < len(row[MAX_COLUMNS:]):
            raise too_wide(f"Line {number} of {name}")
        yield number, [cell_text(cell) or "" for cell in row[:MAX_COLUMNS]]


def _from_json(text: TextFile) -> Iterator[Sheet]:
    titles: dict[str, None] = {}
    for _, record in _records(text):
        titles |= dict.fromkeys(record)
        if len(titles) > MAX_COLUMNS:
            raise too_wide(text.name)
    if not any(titles):
        raise UsageError(f"{text.name} is empty; give a JSON object on each line.")
    padding = Padding(text.name)

    def cells(record: Mapping[str, Any], titles: Sequence[str]) -> list[str]:
        padding.add(len(record), len(titles) - len(record))
        return [cell_text(record.get(title)) or "" for title in titles]

    header = list(titles)
    return rows_below((0, header), ((number, cells(record, header)) for number, record in _records(text)), text.name)


def _records(text: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield JSON objects that stand one a line, or in a list, which may well be one long line."""
    pieces, held, position, number = text.pieces(), "", 0, 1
    while True:
        start = _RECORD_START.search(held, position)
        at = start.start() if start else len(held)
        number += held.count("\n", position, at)
        where = f"Line {number} of {text.name}"
        if held.count("[", position, at) > 1 and not held.count("]", position, at):
            raise UsageError(f"{where} has lists nested in a list; give one list of objects, or an object a line.")
        if len(held) - at <= LONGEST_LINE and (piece := next(pieces, "")):
            held, position = held[at:] + piece, 0
        elif start:
            record, position = _record(held, at, where)
            yield number, record
            number += held.count("\n", at, position)
        else:
            return


def _record(held: str, at: int, where: str) -> tuple[dict[str, Any], int]:
    try:
        record, end = _DECODER.raw_decode(held, at)
    except RecursionError:
        raise nested_too_deeply(where) from None
    except ValueError:
        line_end = held.find("\n", at)
        record, end = None, len(held) if line_end < 0 else line_end
    if end - at > LONGEST_LINE:
        raise UsageError(f"{where} has no whole JSON object within the limit of {in_bytes(LONGEST_LINE)}; correct it.")
    if not isinstance(record, dict):
        raise UsageError(f"{where} is not a JSON object; correct it.")
    check_depth(record, where)
    return {key.strip(BLANK): value for key, value in record.items()}, end
