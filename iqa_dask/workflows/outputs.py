"""Single files that a command writes. They are checked before the work, and replace only their own kind."""

from iqa_dask.errors import UsageError
from iqa_dask.storage.location import Location


def model_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask model", b"card.json")


def page_file(file: Location) -> Location:
    return _replaceable(file, "an iqa-dask report", b'<meta name="generator" content="iqa-dask')


def _replaceable(file: Location, kind: str, sign: bytes) -> Location:
    if (entry := file.stat()) and entry.size and sign not in file.fetch(slice(0, 400)).data:
        raise UsageError(f"{file} exists and is not {kind}; choose another name.")
    if not entry and next(file.walk(), None):
        raise UsageError(f"{file} is a folder; name a file.")
    file.check_writable()
    return file
