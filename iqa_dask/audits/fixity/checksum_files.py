"""Lists of checksums, as md5sum, sha256sum and their kin write them."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from iqa_dask.audits.fixity.claims import HEX_DIGITS, Claim, add_claims, leads_out, new_claims, normalised
from iqa_dask.bounds import LONGEST_LINE
from iqa_dask.corpus.names import escaped
from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import UsageError
from iqa_dask.storage.location import Location

_GNU = re.compile(r"(?P<digits>[0-9a-fA-F]+)[ \t][ *]?(?P<path>.+)")  # `md5 -r` has one space, where GNU has two
_BSD = re.compile(r"(?P<tag>[\w-]+) ?\((?P<path>.+)\) ?= ?(?P<digits>[0-9a-fA-F]+)\s*")  # OpenSSL has fewer spaces
_BY_LENGTH = {HEX_DIGITS[name]: name for name in ("md5", "sha1", "sha224", "sha256", "sha384", "sha512")}
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r"}
_UNESCAPES = {escape: character for character, escape in _ESCAPES.items()}
_UNICODE_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
log = logging.getLogger(__name__)


class _Line(NamedTuple):
    number: int
    checksum: str
    path: str


class ChecksumFile:
    """One --checksums, read whole before any work.

    Its paths start either in its own folder or at the top of the archive. Only the listing can tell which, so both
    readings are kept until then, unless one of them leads outside the archive.
    """

    def __init__(self, database: Database, file: Location, archive: Location) -> None:
        self._file = file
        self._archive = archive
        self._own_name = file.below(archive)
        self.name = escaped(self._own_name or str(file))
        self._readings: list[Table] = []
        refusals = []
        with file.opened(database.folder) as stream:
            for start in dict.fromkeys([archive.resolved, file.parent.resolved]):
                claims = new_claims(database)
                try:
                    add_claims(claims, self._claims(stream, start))
                    self._readings.append(claims)
                except _OutsideError as refusal:
                    refusals.append(refusal)
        if not self._readings:
            raise refusals[0]
        if not len(self._readings[0]):
            raise UsageError(f"{file} lists no checksum; give a file that md5sum or sha256sum wrote.")

    def claims(self, files: Table) -> Table:
        """Choose the reading in which more of the files exist. Its own folder wins a tie."""

        def count_found(claims: Table) -> int:
            names = f"SELECT lower(nfc_normalize(name)) FROM {files}"
            is_found = f"lower(nfc_normalize(name)) IN ({names}) OR lower(nfc_normalize(respelt)) IN ({names})"
            return int(files.database.fetch_value(f"SELECT count(*) FROM {claims} WHERE {is_found}"))

        found = {claims: count_found(claims) for claims in reversed(self._readings)}
        if not any(found.values()):
            log.warning(f"No file that {self._file} lists is in the archive; its paths must start there, or beside it.")
        return max(found, key=lambda claims: found[claims])

    def _claims(self, stream: IO[bytes], start: Location) -> Iterator[Claim]:
        roots = {f"{root.url.removesuffix('/')}/" for root in (self._archive, self._archive.resolved)}
        for line in _read_lines(stream, self._file):
            name, respelt = (_name_below(roots, start, path) for path in (line.path, _as_on_windows(line.path)))
            if name is None or respelt is None:
                raise _OutsideError(
                    f"Line {line.number} of {self._file} names {line.path}, which is outside the archive; "
                    "take that line out, or audit a folder that holds the file."
                )
            # `sha256sum * > SUMS` lists the manifest itself, half written.
            if name != self._own_name:
                yield Claim(self.name, line.checksum, escaped(name), None if respelt == name else escaped(respelt))


class _OutsideError(UsageError):
    pass


def checksum_line(sha256: str, path: str) -> bytes:
    """Write a line that `sha256sum -c` takes, whatever the path has in it."""
    written = path.translate(str.maketrans(_ESCAPES))
    mark = "\\" if written != path else ""
    if path == "-":  # which would mean standard input
        written = "./-"
    return f"{mark}{sha256}  {written}\n".encode(errors="surrogateescape")


def _read_lines(stream: IO[bytes], file: Location) -> Iterator[_Line]:
    stream.seek(0)
    head = stream.read(4)
    stream.seek(0)
    encoding = next((name for mark, name in _UNICODE_MARKS.items() if head.startswith(mark)), "utf-8")
    text = io.TextIOWrapper(stream, encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
    try:
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
            line = line.lstrip("\ufeff \t").rstrip("\n\x1a")
            if not line.strip() or line.startswith(("#", ";")):
                continue
            if (parsed := _parse_line(line)) is None:
                raise UsageError(
                    f"Line {number} of {file} is not a checksum and a path, as md5sum or sha256sum write them; "
                    "correct it, or take it out."
                )
            yield _Line(number, *parsed)
    finally:
        if not stream.closed:
            text.detach()  # or it would close the stream


def _parse_line(line: str) -> tuple[str, str] | None:
    """Return a line's checksum and path, or None if it has neither form."""
    unmarked = line.removeprefix("\\")
    if found := _GNU.fullmatch(unmarked):
        algorithm = _BY_LENGTH.get(len(found["digits"]), "")
    elif found := _BSD.fullmatch(unmarked):
        algorithm = re.sub(r"^sha2?-(?=\d)", "sha", found["tag"].lower()).replace("-", "_")
    else:
        return None
    path = found["path"]
    if HEX_DIGITS.get(algorithm) != len(found["digits"]) or "\0" in path:
        return None
    if unmarked != line:
        path = re.sub(r"\\[\\nr]", lambda escape: _UNESCAPES[escape[0]], path)
    return f"{algorithm}:{found['digits'].lower()}", path


def _as_on_windows(path: str) -> str:
    """Read a path as Windows means it: with backslashes, without final spaces, and perhaps in the Western code page."""
    if re.search("[\udc80-\udcff]", path):
        path = path.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return path.replace("\\", "/").rstrip(" \t")


def _name_below(roots: set[str], start: Location, path: str) -> str | None:
    """Return the path from the top of the archive, or None if it leads elsewhere."""
    path = normalised(path)
    if path.startswith("/"):
        whole = path
    elif leads_out(path):
        whole = start.resolve(path).url
    else:
        whole = f"{start.url.removesuffix('/')}/{path}"
    return next((whole.removeprefix(root) for root in roots if whole.startswith(root)), None)
