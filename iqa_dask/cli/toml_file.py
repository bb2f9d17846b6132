"""TOML as people type and save it."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from iqa_dask.bounds import DEEPEST, LONGEST_LINE, check_depth, nested_too_deeply
from iqa_dask.errors import UsageError
from iqa_dask.storage.location import Location
from iqa_dask.storage.paths import is_url
from iqa_dask.text import in_bytes
from iqa_dask.text_files import check_encoding, decode_text

_LOOK_ALIKES = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u200b": "", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"}
)
_TEXT_OR_COMMENT = re.compile(r"""(?:"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)""")
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{DEEPEST}}}")
_OWN_ENCODING = re.compile(rb"""(?m)^\s*encoding\s*=\s*["']([\w-]+)""")
_UP_TO_FIRST_FOREIGN_FOLDER = re.compile(r"[\0-\x7f]*+[^/]+")


def read_toml(file: Location, encoding: str | None) -> dict[str, Any]:
    """Read a job file.

    A file that states an encoding for its tables was saved in that one too, unless it is Unicode.
    """
    if (entry := file.stat()) and entry.size > LONGEST_LINE:
        raise UsageError(f"{file} is over the limit of {in_bytes(LONGEST_LINE)} for a job file; check the path.")
    data = file.read()
    if encoding is None and (stated := _OWN_ENCODING.search(data)):
        encoding = stated[1].decode()
    check_encoding(encoding)
    return _parsed(decode_text(data, str(file), encoding, lambda text: _named_files(text, file)), file)


def _parsed(text: str, file: Location) -> dict[str, Any]:
    """Parse TOML.

    Curly quotes and fixed spaces, which editors put in, are straightened only if the file is wrong with them.
    """
    try:
        return _bounded(text, file)
    except tomllib.TOMLDecodeError as error:
        try:
            return _bounded(text.translate(_LOOK_ALIKES), file)
        except tomllib.TOMLDecodeError:
            is_about_escapes = re.search("(?i)escape|hex", str(error))
            cure = (
                "put text with backslashes in single quotes" if is_about_escapes else 'write each line as key = "value"'
            )
            raise UsageError(f"{file} is not valid TOML: {error}; {cure}.") from None


def _bounded(text: str, file: Location) -> dict[str, Any]:
    """Parse TOML, refusing what is nested so deeply that it would take very long."""
    if _LONG_KEY.search(_TEXT_OR_COMMENT.sub("", text)):  # whose time and memory grow with the square of its parts
        raise nested_too_deeply(str(file))
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise nested_too_deeply(str(file)) from None
    check_depth(table, str(file))
    return table


def _named_files(text: str, file: Location) -> dict[str, bool]:
    """Tell whether each path with more than ASCII exists, which settles the file's encoding.

    The folder of an output counts as well. Other storage is not asked, since the job holds its settings.
    """
    found = {}
    for value in _texts(_parsed(text, file)):
        if not value.isascii() and (start := _UP_TO_FIRST_FOREIGN_FOLDER.match(value.replace("\\", "/"))):
            place = None if is_url(value) else file.parent.resolve(start[0])
            found[value] = bool(place and (place.stat() or next(place.walk(), None)))
    return found


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
