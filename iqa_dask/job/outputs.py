"""The places that a command writes to. They are checked before the work; models and pages replace only their kind."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from iqa_dask.errors import UsageError
from iqa_dask.options.shared import JobOptions
from iqa_dask.results.export import check_suffix
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location, Where


def out_folder(options: JobOptions, out: Where, *sources: Any) -> Location:
    location = Location.of(out, options.out_options)
    if any(isinstance(source, str | PathLike) and Location.of(source) == location for source in sources):
        raise UsageError(f"{location} is both read and written; choose another --out.")
    return location


def model_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask model", b"card.json")


def page_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask report", b'<meta name="generator" content="iqa-dask')


def table_file(file: Location, results: ResultsFolder, also: Sequence[str] = ()) -> Location:
    check_suffix(file.suffix, also)
    file.check_writable()
    if results.owns(file):
        raise UsageError(f"{file} is part of the results themselves; choose another name.")
    return file


def _replaceable(file: Location, kind: str, signature: bytes) -> Location:
    """Return the file if it is new, empty, or starts with the signature of its kind."""
    entry = file.stat()
    if entry and entry.size and signature not in file.fetch(slice(0, 400)).data:
        raise UsageError(f"{file} exists and is not {kind}; choose another name.")
    if not entry and next(file.walk(), None):
        raise UsageError(f"{file} is a folder; name a file.")
    file.check_writable()
    return file
