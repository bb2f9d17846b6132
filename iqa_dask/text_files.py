"""Text as people save it.

A file that is not Unicode does not say its code page, and nearly any bytes decode in nearly any of them. So the page
is taken from the files that the text names: the one in which they exist. Where that does not settle it, text that
looks Western is Windows-1252, and other text is refused or warned about, never garbled quietly.
"""

import codecs
import io
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from iqa_dask.bounds import LONGEST_LINE
from iqa_dask.errors import UsageError
from iqa_dask.text import in_bytes

NamedFiles = Callable[[str], Mapping[str, bool]]
"""Given one reading of the text, whether each file that it names with more than ASCII exists."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_CODE_PAGES = (
    _WESTERN,
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "cp1250",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp874",
    "cp866",
    "mac-roman",
)
_CURE = "give --encoding, such as cp1251, gbk, cp932 or cp949, or save it as UTF-8"
_SAMPLE_BYTES, _SAMPLE_LINES = 200_000, 50
_MARKING, _STRAY = "iqa-dask-mark", "\udfff"
codecs.register_error(_MARKING, lambda error: (_STRAY, getattr(error, "end", 0)))
log = logging.getLogger(__name__)


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "ascii")
    except (LookupError, ValueError):
        raise UsageError(f"--encoding '{encoding}' is not known; try cp1252, cp1251, gbk, cp932 or cp949.") from None


@dataclass(frozen=True)
class TextFile:
    """Each reading starts from the top, and has `\\n` for every kind of line end."""

    stream: IO[bytes]
    name: str
    encoding: str

    def pieces(self) -> Iterator[str]:
        return self._read(lambda text: text.read(LONGEST_LINE))

    def lines(self) -> Iterator[str]:
        for number, line in enumerate(self._read(lambda text: text.readline(LONGEST_LINE + 1)), 1):
            if len(line) > LONGEST_LINE:
                raise UsageError(
                    f"Line {number} of {self.name} is longer than the limit of {in_bytes(LONGEST_LINE)}; "
                    "give a table with a row on each line."
                )
            yield line

    def _read(self, take: Callable[[IO[str]], str]) -> Iterator[str]:
        self.stream.seek(0)
        text, line = io.TextIOWrapper(_Unclosed(self.stream), self.encoding, errors=_MARKING), 1
        piece = take(text).lstrip("\ufeff")
        while piece:
            following = take(text)
            piece = piece if following else piece.rstrip("\x1a\0")
            if "\0" in piece:
                raise UsageError(f"{self.name} is not text; save it as UTF-8.")
            if (stray := piece.find(_STRAY)) >= 0:
                line += piece.count("\n", 0, stray)
                encoding = self.encoding.removesuffix("-sig").upper()
                raise UsageError(
                    f"{self.name} is read as {encoding}, but line {line} has a byte that is not; "
                    "retype that line, or give --encoding."
                )
            yield piece
            line, piece = line + piece.count("\n"), following


class _Unclosed(io.BufferedReader):
    """A text wrapper closes what it wraps when it is dropped."""

    def __init__(self, stream: Any) -> None:
        super().__init__(stream)

    def close(self) -> None:
        pass


def decode_text(data: bytes, name: str, encoding: str | None = None, named_files: NamedFiles | None = None) -> str:
    """Decode a whole file. `encoding` is for a file that is not Unicode."""
    stream = io.BytesIO(data)
    return "".join(TextFile(stream, name, encoding_of(sample_of(stream), name, encoding, named_files)).pieces())


def sample_of(stream: IO[bytes]) -> bytes:
    """Take the first lines, which hold any header, and some of the rest that are not ASCII."""
    stream.seek(0)
    head, lines = stream.read(_SAMPLE_BYTES) + stream.readline(_SAMPLE_BYTES), list[bytes]()
    while len(lines) < _SAMPLE_LINES and (piece := stream.read(_SAMPLE_BYTES) + stream.readline(_SAMPLE_BYTES)):
        if not piece.isascii():
            lines += [line for line in piece.splitlines(keepends=True) if not line.isascii()]
    return head + b"".join(lines[:_SAMPLE_LINES])


def encoding_of(sample: bytes, name: str, stated: str | None, named_files: NamedFiles | None) -> str:
    """Choose a file's encoding from a sample of it."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if b"\0" in sample[:2]:
        return "utf-16-be" if sample[0] == 0 else "utf-16-le"
    if sample.isascii() or b"\0" in sample.rstrip(b"\0"):
        return stated or "utf-8"
    pages = (stated,) if stated else _CODE_PAGES
    if _decodes(sample, "utf-8"):
        # A few characters of GBK can happen to be valid UTF-8.
        files = _files_in(sample, "utf-8", named_files)
        is_doubtful = files and not any(files.values())
        return (_by_named_files(sample, name, pages, named_files) if is_doubtful else None) or "utf-8"
    if stated:
        return stated
    settled = _by_named_files(sample, name, pages, named_files)
    if settled and all(_files_in(sample, settled, named_files).values()):
        return settled
    return "utf-8" if _is_mostly_utf8(sample) else settled or _western_unless_doubtful(sample, name, named_files)


def _by_named_files(sample: bytes, name: str, pages: tuple[str, ...], named_files: NamedFiles | None) -> str | None:
    """Choose the code page in which most of the named files exist."""
    found = {page: {file for file, exists in _files_in(sample, page, named_files).items() if exists} for page in pages}
    best = max(pages, key=lambda page: len(found[page]))
    for rival in pages:
        if len(found[rival]) == len(found[best]) and found[rival] != found[best]:
            raise UsageError(f"{name} names files that exist whether it is read as {best} or as {rival}; {_CURE}.")
    return best if found[best] else None


def _western_unless_doubtful(sample: bytes, name: str, named_files: NamedFiles | None) -> str:
    is_readable = _decodes(sample, _WESTERN)
    try:
        names_files = is_readable and bool(named_files and named_files(_tidy(sample.decode(_WESTERN))))
    except UsageError:  # the second byte of a character may be a backslash or a separator
        names_files = True
    looks_western = is_readable and _looks_western(sample.decode(_WESTERN))
    doubt = f"{name} is not UTF-8, and no file that it names settles its encoding"
    if not is_readable or (names_files and not looks_western):
        raise UsageError(f"{doubt}; {_CURE}.")
    if names_files or not looks_western:
        log.warning(f"{doubt}, so it is read as Windows-1252. If that is wrong, {_CURE}.")
    return _WESTERN


def _looks_western(text: str) -> bool:
    """Tell whether accents come one or two at a time. Other scripts turn into strings of accents and signs."""
    runs = re.findall(r"[^\0-\x7f]+", text.replace("\xa0", " "))
    odd = [run for run in runs if len(run) > 2 or (len(run) == 2 and not run.isalpha()) or set(run) & set("ƒ‚†‡ˆ‰‹›˜")]
    return len(odd) <= len(runs) / 5


def _files_in(sample: bytes, encoding: str, named_files: NamedFiles | None) -> Mapping[str, bool]:
    with suppress(UnicodeDecodeError, UsageError):  # a wrong reading need not parse
        return named_files(_tidy(sample.decode(encoding))) if named_files else {}
    return {}


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _is_mostly_utf8(sample: bytes) -> bool:
    """Tell whether text is UTF-8 but for stray bytes, for whose sake a code page would garble all its accents."""
    text = sample.decode(errors="surrogateescape")
    return len(re.findall("[^\0-\x7f\udc80-\udcff]", text)) >= len(re.findall("[\udc80-\udcff]", text))
