"""Single files that a command writes.

They are checked before the work; models and pages replace only their own kind.
"""

from iqa_dask.errors import UsageError
from iqa_dask.results.export import check_suffix
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location


def model_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask model", b"card.json")


def page_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask report", b'<meta name="generator" content="iqa-dask')


def table_file(file: Location, results: ResultsFolder) -> Location:
    check_suffix(file.suffix)
    file.check_writable()
    if results.owns(file):
        raise UsageError(f"{file} is part of the results themselves; choose another name.")
    return file


def _replaceable(file: Location, kind: str, sign: bytes) -> Location:
    if (entry := file.stat()) and entry.size and sign not in file.fetch(slice(0, 400)).data:
        raise UsageError(f"{file} exists and is not {kind}; choose another name.")
    if not entry and next(file.walk(), None):
        raise UsageError(f"{file} is a folder; name a file.")
    file.check_writable()
    return file
