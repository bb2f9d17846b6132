"""Bounds on the files that people hand us, far above what they really bring, so that a mistake is refused at once."""

import io
import zipfile
from typing import IO, Any

from iqa_dask.errors import UsageError
from iqa_dask.text import in_bytes

LONGEST_LINE = 1_000_000  # bytes, of a table; also the size of a job file
MAX_COLUMNS = 5_000
DEEPEST = 64  # levels of JSON or TOML
_LARGEST_GROWTH, _ALWAYS_FITS = 100, 16_000_000


def nested_too_deeply(what: str) -> UsageError:
    return UsageError(f"{what} is nested deeper than the limit of {DEEPEST} levels; flatten it.")


def check_depth(value: Any, what: str) -> None:
    level = [value]
    for _ in range(DEEPEST + 1):
        nested = [item for item in level if isinstance(item, dict | list)]
        if not nested:
            return
        level = [child for item in nested for child in (item.values() if isinstance(item, dict) else item)]
    raise nested_too_deeply(what)


def check_growth(name: str, stored: int, expanded: int, allowance: int = 1) -> None:
    """Refuse a file that would expand too far. `allowance` is for formats that compress far better than a zip."""
    if expanded > allowance * max(_ALWAYS_FITS, _LARGEST_GROWTH * stored):
        raise UsageError(
            f"{name} would expand from {in_bytes(stored)} to {in_bytes(expanded)}, "
            f"over the limit of {allowance * _LARGEST_GROWTH:,} times; check that it is the right file."
        )


def checked_zip(stream: IO[bytes], name: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(stream)
    check_growth(name, stream.seek(0, io.SEEK_END), sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the rest unpack without bound
            raise zipfile.BadZipFile("unusual compression")
        with archive.open(member) as content:  # a size that is understated fails its checksum here
            while content.read(1 << 20):
                pass
    return archive
