"""BagIt bags (RFC 8493, and version 0.97 before it), wherever they lie in an archive.

A bag's manifests become claims, like any checksums. Whatever else makes it invalid is a fault of the bag as a whole.
"""

import codecs
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import pyarrow as pa

from iqa_dask.audits.fixity.claims import HEX_DIGITS, Claim, add_claims, leads_out, normalised
from iqa_dask.audits.losses import WHOLE_ARCHIVE, folders_of
from iqa_dask.bounds import LONGEST_LINE
from iqa_dask.corpus.listing import CONTENT_KINDS, EXCLUDED, FolderListing
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.database.connection import Database, Table
from iqa_dask.storage.base import REQUESTS_AT_ONCE, BadFileError, DeniedError, MissingError
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, from_rows

_DECLARATION = "bagit.txt"
_INFO = "bag-info.txt"
_TAG_FILE = r"^(.*/)?(bagit|bag-info|(?:tag)?manifest-[a-z0-9_]+)\.txt$"
_MANIFEST = re.compile(r"(tag)?manifest-(\w+)\.txt")
_LINE = re.compile(r"([0-9a-fA-F]+)[ \t]+\*?([^\0]+)")
_PERCENT_CODES = {"%0A": "\n", "%0D": "\r", "%25": "%"}
_BAGS = pa.schema({"bag": TEXT, "fault": TEXT, "oxum": TEXT})
_MOST_TAG_LINES = 10_000


def find_tag_files(database: Database, listing: FolderListing) -> Table:
    """Select the folders that may be bags, each with the `names` of its tag files."""
    return database.create_table_as(
        "tag_files",
        f"""SELECT regexp_replace(name, '[^/]*$', '') AS bag,
            list(regexp_extract(name, '[^/]*$') ORDER BY name) AS names
        FROM {listing.left_out}
        WHERE ends_with(name, '.txt') AND regexp_matches(name, $tag_file, 's') AND list_contains($kinds, kind)
        GROUP BY bag""",
        tag_file=_TAG_FILE,
        kinds=[*CONTENT_KINDS, EXCLUDED],
    )


class Bags:
    """Reads the bags among the folders of `tag_files`, and adds what they list to `claims`.

    `files` has every `name` in the archive, with its `size` and `kind`.
    """

    def __init__(self, archive: Location, tag_files: Table, files: Table, claims: Table) -> None:
        self._database = database = files.database
        self._payload = database.create_table_as(
            "payload",
            f"""SELECT bag, name, size, kind FROM (
                SELECT *, unnest({folders_of("name")}) AS folder FROM {files}
                WHERE contains(name, 'data/') AND {len(tag_files) > 0}
            ) JOIN {tag_files} ON folder = bag || 'data/'""",
        )
        # One that has lost its declaration is still known by its shape. One that is wholly excluded is not read.
        bags = database.create_table_as(
            "bags",
            f"""FROM {tag_files} WHERE (
                bag IN (SELECT bag FROM {self._payload} WHERE kind IS DISTINCT FROM '{EXCLUDED}')
                    AND len(list_filter(names, lambda name: name = '{_DECLARATION}' OR name LIKE 'manifest-%')) > 0
            ) OR bag || '{_DECLARATION}' IN (SELECT name FROM {files} WHERE kind <> '{EXCLUDED}')""",
        )

        def read(found: Mapping[str, Any]) -> tuple[str, str | None, str | None]:
            bag = _Bag(archive, found["bag"], found["names"])
            add_claims(claims, bag.claims())
            return bag.name, next(iter(bag.faults), None), bag.oxum

        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            slices = (from_rows(pool.map(read, piece.to_pylist()), _BAGS) for piece in bags.slices(size=1000))
            self._bags = database.from_slices("bags", _BAGS, slices)

    def invalid(self, claims: Table, mismatched: str) -> Table:
        """Select each invalid bag as `image`, with its `fault`.

        `claims` have found their files, and `mismatched` is SQL for the files that have other checksums. A bag's totals
        are compared only if nothing else explains them.
        """
        return self._database.create_table_as(
            "invalid_bags",
            f"""WITH unlisted AS (
                SELECT bag, count(*) AS strays, min(name) AS stray FROM {self._payload} AS held
                ANTI JOIN {claims} AS claim ON claim.bag = held.bag AND file = held.name
                WHERE kind IS DISTINCT FROM '{EXCLUDED}' AND NOT ends_with(held.name, '/') GROUP BY ALL
            ),
            totals AS (
                SELECT bag, sum(size) || '.' || count(*) AS total FROM {self._payload}
                GROUP BY bag HAVING NOT bool_or(size IS NULL OR kind IS NOT DISTINCT FROM '{EXCLUDED}')
            ),
            explained AS (SELECT bag FROM {claims} WHERE bag IS NOT NULL AND (file IS NULL OR file IN ({mismatched}))),
            judged AS (
                SELECT coalesce(nullif(bag, ''), '{WHOLE_ARCHIVE}') AS image, NULL AS score, coalesce(
                    fault,
                    'No manifest lists ' || stray || if(strays > 1, format(' and {{:,}} more', strays - 1), ''),
                    CASE WHEN oxum <> total AND bag NOT IN (FROM explained)
                        THEN 'Its Payload-Oxum is ' || oxum || ', but its bytes and files come to ' || total END
                ) AS fault
                FROM {self._bags} LEFT JOIN unlisted USING (bag) LEFT JOIN totals USING (bag)
            )
            FROM judged WHERE fault IS NOT NULL""",
        )


class _Bag:
    """`faults` and `oxum` are known once its claims have been read."""

    def __init__(self, archive: Location, bag: str, names: Sequence[str]) -> None:
        self.name = bag
        self.faults: list[str] = []
        self.oxum: str | None = None
        self._folder = archive / unescaped(bag).removesuffix("/")
        self._real_folder = f"{self._folder.resolved.url.removesuffix('/')}/"
        self._tag_files = names
        self._encoding = "utf-8"

    def claims(self) -> Iterator[Claim]:
        self._read_declaration()
        self._read_oxum()
        manifests = {name: found[2] for name in self._tag_files if (found := _MANIFEST.fullmatch(name))}
        known = {name: algorithm for name, algorithm in manifests.items() if algorithm in HEX_DIGITS}
        if not any(name.startswith("manifest-") for name in known):
            self.faults.append("It has no manifest in an algorithm that is known")
        for name, algorithm in known.items():
            yield from self._read_manifest(name, algorithm)

    def _read_declaration(self) -> None:
        if _DECLARATION not in self._tag_files:
            self.faults.append(f"It has no {_DECLARATION}")
            return
        tags = self._read_tags(_DECLARATION)
        encoding = tags.get("Tag-File-Character-Encoding", "")
        if "\ufeffBagIt-Version" in tags:
            self.faults.append(f"Its {_DECLARATION} starts with a byte order mark")
        elif not re.fullmatch(r"0\.9[3-7]|1\.\d+", tags.get("BagIt-Version", "")):
            self.faults.append(f"Its {_DECLARATION} gives no version that is known")
        try:
            "".encode(encoding)
            self._encoding = codecs.lookup(encoding).name
        except (LookupError, ValueError):
            self.faults.append(f"Its {_DECLARATION} gives no encoding that is known")

    def _read_oxum(self) -> None:
        written = self._read_tags(_INFO).get("Payload-Oxum") if _INFO in self._tag_files else None
        if found := re.fullmatch(r"0*([0-9]+)\.0*([0-9]+)", written or ""):
            self.oxum = ".".join(found.groups())
        elif written is not None:
            self.faults.append("Its Payload-Oxum is not two numbers")

    def _read_tags(self, name: str) -> dict[str, str]:
        tags: dict[str, str] = {}
        for line in islice(self._lines(name), _MOST_TAG_LINES):
            label, _, value = line.partition(":")
            tags.setdefault(label.rstrip(), value.strip())
        return tags

    def _read_manifest(self, name: str, algorithm: str) -> Iterator[Claim]:
        for number, line in enumerate(self._lines(name), 1):
            line = line.lstrip("\ufeff \t")
            if not line or line.startswith("#"):
                continue
            found = _LINE.fullmatch(line)
            if not found or len(found[1]) != HEX_DIGITS[algorithm]:
                self._note(f"Line {number} of {name} is not a checksum and a path")
                continue
            path = normalised(_decoded(found[2], _PERCENT_CODES))
            # Not every program writes a percent sign as %25, and some leave spaces at the end.
            literal = normalised(_decoded(found[2], {"%0A": "\n", "%0D": "\r"}))
            literal = literal.rstrip(" \t") if literal == path else literal
            if self._leads_out(path) or (literal != path and self._leads_out(literal)):
                self._note(f"Line {number} of {name} leads out of the bag")
                continue
            respelt = None if literal == path else self.name + escaped(literal)
            checksum = f"{algorithm}:{found[1].lower()}"
            yield Claim(self.name + name, checksum, self.name + escaped(path), respelt, self.name)

    def _leads_out(self, path: str) -> bool:
        if leads_out(path) or path.startswith("~"):
            return True
        return not (self._folder / path).resolved.url.startswith(self._real_folder)  # through a link

    def _lines(self, name: str) -> Iterator[str]:
        try:
            with (self._folder / name).opened() as stream:
                text = io.TextIOWrapper(stream, self._encoding, errors="surrogateescape")
                yield from (line.removesuffix("\n") for line in iter(lambda: text.readline(LONGEST_LINE), ""))
        except (MissingError, DeniedError, BadFileError, OSError):
            self._note(f"Its {name} cannot be read")
        except UnicodeError:
            self._note(f"Its {name} is not in {self._encoding}")

    def _note(self, fault: str) -> None:
        """Keep the first fault alone, since a manifest may have millions."""
        self.faults = self.faults or [fault]


def _decoded(path: str, codes: Mapping[str, str]) -> str:
    return re.sub("%..", lambda code: codes.get(code[0].upper(), code[0]), path) if "%" in path else path
